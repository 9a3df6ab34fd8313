"""What the studies share: the top PDF with every parameter, and samples as angles."""

import json
import tempfile
from pathlib import Path

import numpy as np
import zfit
from tqdm import trange

import zfit_sphharm as sph
from zfit_sphharm.simulator.flat import STANDARD_MODEL

LIMITS = {
    "f1": (0, 1),
    "f1_plus": (0, 1),
    "f0_plus": (0, 1),
    "delta_plus": (-np.pi, np.pi),
    "delta_minus": (-np.pi, np.pi),
    "polarization": (-1, 1),
}
USUAL = ("f1", "delta_minus", "polarization")
#: A smooth detector given by its coefficients, for studies of statistics alone.
SMOOTH_DETECTOR = {
    "efficiency": {(0, 0): 1.4, (1, 0): 0.25, (1, 1): 0.15, (2, 0): -0.15},
    "resolution": sph.ResolutionExpansion.from_width(0.25),
    "background": {(0, 1, 0): -0.04, (1, 1, 1): 0.02},
    "signal_fraction": 0.8,
}


def top_pdf(floating=USUAL, limits=LIMITS, n_angles=3):
    """The PDF at the Standard Model, and its parameters by name."""
    parameters = {
        n: zfit.Parameter(n, value, *limits[n], floating=n in floating) for n, value in STANDARD_MODEL.items()
    }
    arguments = dict(parameters)
    if n_angles == 4:
        start = {"polarization_x": 0, "polarization_y": 0, "polarization_z": float(parameters.pop("polarization"))}
        parameters |= {name: zfit.Parameter(name, value, -1, 1) for name, value in start.items()}
        arguments["polarization"] = [parameters[name] for name in start]
    return sph.PolarizedTopDecayPDF(obs=sph.angular_space(n_angles), **arguments), parameters


def read_samples(folder):
    """The events of data.root, signal_mc.root and background_mc.root."""
    return [sph.read_events(Path(folder, f"{name}.root")) for name in ("data", "signal_mc", "background_mc")]


def simulate(**options):
    """The same from the package's own simulator."""
    with tempfile.TemporaryDirectory() as folder:
        sph.write_samples(folder, **options)
        return read_samples(folder)


def fit_detector(signal, background, n_angles=3):
    return {
        "response": sph.DetectorResponse.fit(
            signal.true, signal.reco[:, -n_angles:], signal.passed, weights=signal.weights
        ),
        "background": sph.BackgroundModel.fit(background.reco[:, -n_angles:], weights=background.reco_weights),
    }


def errors_of(loss):
    """Each parameter's value and errors after a fit."""
    errors = sph.uncertainties(sph.NewtonMinimizer().minimize(loss))
    return {name: errors[name] for name in errors.names}


def run_experiments(experiment, path, n_experiments=300):
    """The rows of ``experiment(seed)`` for the first seeds. Each is appended to a file, from which a study resumes."""
    path.touch()
    for seed in trange(len(path.read_text().splitlines()), n_experiments, disable=None):
        row = experiment(seed)
        with path.open("a") as file:
            print(json.dumps(row), file=file)
    return [json.loads(line) for line in path.read_text().splitlines()]


def print_pulls(rows, truth):
    """Mean and width of the pulls, for rows of the form {method: {parameter: errors}}."""
    n = len(rows)
    print(f"{n} experiments: a mean is good to {n**-0.5:.2f}, a width to {(2 * n) ** -0.5:.2f}")
    for method in rows[0]:
        for name in rows[0][method]:
            value, error, statistical = (
                np.array([row[method][name][key] for row in rows]) for key in ("value", "error", "statistical")
            )
            shift = value - truth[name]
            print(
                f"{method:16}{name:16} mean {np.mean(shift / error):+.2f}  width {np.std(shift / error):.2f}  "
                f"width with the statistical error alone {np.std(shift / statistical):.2f}"
            )
