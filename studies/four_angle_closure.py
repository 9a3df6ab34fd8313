"""The bias of an analysis in four angles, in units of its statistical errors.

    python studies/four_angle_closure.py CONFIG

CONFIG has `angles: 4` and the free samples tchannel, ttbar and wjets. Its data are not used.
"""

import sys

import numpy as np
import zfit
from region_closure import events_of

import zfit_sphharm as sph

TILTED = {"polarization": (0.3, 0.2, 0.6)}


def main(config):
    analysis = sph.Analysis(config, systematics=False)
    built = analysis.build_models()
    events, models = events_of(analysis.read(), list(built)), list(built.values())
    parameters = {parameter.name: parameter for parameter in models[0].get_params(floating=None)}
    generated = analysis.fit_shapes()[next(iter(built))]["signal"].generator_parameters
    for name, parameter in parameters.items():
        parameter.set_value(generated.get(name, 1.0))
    models = [model.calibrated() for model in models]
    print(sph.closure_test(models, truths=[{}, TILTED], **events), flush=True)

    g_r = zfit.ComplexParameter.from_cartesian(
        "g_r", *(zfit.Parameter(f"g_r_{part}", 0, -2, 2) for part in ("real", "imag"))
    )
    vector = [parameters[f"polarization_{axis}"] for axis in "xyz"]
    top = sph.PolarizedTopDecayPDF.from_couplings(sph.angular_space(4), g_r=g_r, polarization=vector)
    anomalous = {"g_r_real": 0.15, "g_r_imag": -0.1}
    closure = sph.closure_test([m.copy(pdf=top) for m in models], truths=[{}, anomalous, anomalous | TILTED], **events)
    print(closure, [round(np.abs(list(point.bias.values())).max(), 3) for point in closure.points], sep="\n")


if __name__ == "__main__":
    main(sys.argv[1])
