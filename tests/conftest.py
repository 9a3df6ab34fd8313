import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

os.environ.setdefault("ZFIT_DISABLE_TF_WARNINGS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import zfit_sphharm as sph

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

TOP = {
    "f1": (0.35, 0, 1),
    "f1_plus": (0.15, 0, 1),
    "f0_plus": (0.1, 0, 1),
    "delta_plus": (-0.7, -np.pi, np.pi),
    "delta_minus": (0.3, -np.pi, np.pi),
    "polarization": (0.8, -1, 1),
}


@pytest.fixture(scope="session")
def shared():
    """The folder of reference samples beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "samples").is_dir():
        pytest.skip("the reference samples are not in ../shared")
    return folder


@pytest.fixture
def make_top():
    """Builds a top PDF at a generic point, and returns it with its parameters by name."""
    import zfit

    zfit.settings.set_seed(1)

    def make(n_angles=3, floating=("f1", "delta_minus", "polarization"), obs=None, pdf=None, **values):
        parameters = {
            name: zfit.Parameter(name, values.get(name, value), *limits, floating=name in floating)
            for name, (value, *limits) in TOP.items()
        }
        space = sph.angular_space(n_angles) if obs is None else obs
        return sph.PolarizedTopDecayPDF(obs=space, **parameters, **(pdf or {})), parameters

    return make


@pytest.fixture(scope="session")
def smooth():
    """A two-angle detector from coefficients, as keyword arguments of DetectorFoldedPDF."""
    return {
        "efficiency": {(0, 0): 1.4, (1, 0): 0.25, (1, 1): 0.15, (2, -1): 0.1, (2, 0): -0.15},
        "resolution": sph.ResolutionExpansion.from_width(0.25),
        "background": {(1, 0): -0.06, (2, 1): 0.03},
        "signal_fraction": 0.8,
    }


@pytest.fixture(scope="session")
def sample_files(tmp_path_factory):
    return sph.write_samples(tmp_path_factory.mktemp("samples"), n_signal_mc=40_000, n_background_mc=4000, n_data=4000)


@pytest.fixture(scope="session")
def simulated(sample_files):
    """The events of the package's own simulator, with a response and a background fitted in two angles."""
    events = {name: sph.read_events(path) for name, path in sample_files.items()}
    mc = events["signal_mc"]
    return events | {
        "response": sph.DetectorResponse.fit(mc.true, mc.reco[:, 1:], mc.passed),
        "background": sph.BackgroundModel.fit(events["background_mc"].reco[:, 1:]),
    }


@pytest.fixture(scope="session")
def quadrature():
    """Nodes and weights over a box of angles, made without the package."""

    def rule(lower, upper, n=32):
        x, w = np.polynomial.legendre.leggauss(n)
        nodes, weights = [], []
        for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
            is_cosine = len(lower) == 1 or i < len(lower) - 1
            a, b = (np.arccos(high), np.arccos(low)) if is_cosine else (low, high)
            t = a + (b - a) * (x + 1) / 2
            nodes.append(np.cos(t) if is_cosine else t)
            weights.append(w * (b - a) / 2 * (np.sin(t) if is_cosine else 1))
        grids = [np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(lower)) for axes in (nodes, weights)]
        return grids[0], grids[1].prod(axis=1)

    return rule
