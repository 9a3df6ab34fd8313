"""The bias of an analysis with regions and yields, in units of its statistical errors.

    python studies/region_closure.py CONFIG

CONFIG has the free samples tchannel, ttbar and wjets. Its data are not used.
"""

import sys

import numpy as np

import zfit_sphharm as sph

SIGNAL, BACKGROUNDS = "tchannel", ("ttbar", "wjets")
NAMES = ("f1", "delta_minus", "polarization", "mu_tchannel", "mu_ttbar", "mu_wjets")
TRUTHS = [(0.36, 0.25, 0.6, 1, 1, 1), (0.3064, 0, 0.9, 1, 1.3, 0.7), (0.26, -0.35, 0.75, 0.8, 0.7, 1.4)]


def events_of(samples, regions):
    """The arguments of closure_test."""
    signal = [samples[SIGNAL].regions[region] for region in regions]
    others = [{name: samples[name].regions[region] for name in BACKGROUNDS} for region in regions]
    events = {key: [getattr(mc, key) for mc in signal] for key in ("true", "reco", "passed", "weights", "reco_weights")}
    events["background"] = [{name: mc.reco for name, mc in own.items()} for own in others]
    events["background_weights"] = [{name: mc.reco_weights for name, mc in own.items()} for own in others]
    return events


def show(title, closure):
    print(title)
    for point in closure.points:
        cells = (f"{name} = {point.truth[name]:.3g}: {point.bias[name]:+.2f}" for name in NAMES if name in point.bias)
        print(" ", "  ".join(cells), flush=True)


def main(config):
    analysis = sph.Analysis(config, systematics=False)
    samples, shapes, built = analysis.read(), analysis.fit_shapes(), analysis.build_models()
    regions, models = list(built), list(built.values())
    parameters = {parameter.name: parameter for parameter in models[0].get_params()}
    yields = {name: samples[name].reco_weights.sum() for name in (SIGNAL, *BACKGROUNDS)}
    generated = shapes[regions[0]]["signal"].generator_parameters
    for name in NAMES:
        parameters[name].set_value(generated.get(name, 1.0))

    events, truths = events_of(samples, regions), [dict(zip(NAMES, truth, strict=True)) for truth in TRUTHS]
    show(
        "Calibrated at the expectation",
        sph.closure_test([m.calibrated() for m in models], truths=[{}, *truths], **events),
    )

    last = models[-1]
    others = {name: last.components[name].get_yield() for name in BACKGROUNDS}
    control = last.copy(response=None, yields=others)
    changed = [{}, {"mu_ttbar": 1.3, "mu_wjets": 0.7}]
    show(
        "The last region without its signal",
        sph.closure_test([control], truths=changed, **events_of(samples, regions[-1:])),
    )

    total = sum(yields.values())
    for fraction in (0.05, 0.3, 0.9, 1.0):
        parameters[f"mu_{SIGNAL}"].set_value(fraction * total / yields[SIGNAL])
        for name in BACKGROUNDS:
            parameters[f"mu_{name}"].set_value((1 - fraction) * total / (total - yields[SIGNAL]))
        shifted = dict(zip(NAMES[:3], TRUTHS[0][:3], strict=True))
        closure = sph.closure_test([model.calibrated() for model in models], truths=[{}, shifted], **events)
        largest = [np.nanmax(np.abs(list(point.bias.values()))) for point in closure.points]
        print(
            f"Signal fraction {fraction}: {largest[0]:.2f} at the expectation, {largest[1]:.2f} at {shifted}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1])
