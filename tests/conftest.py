import gc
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


@pytest.fixture(scope="module", autouse=True)
def _frozen_heap():
    """TensorFlow's graphs leave millions of objects, which every later collection would walk again."""
    gc.collect()
    gc.freeze()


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


class Toy:
    """Seeded draws from plain functions of the angles, made without any code of the package."""

    def __init__(self, seed=1):
        self.rng = np.random.default_rng(seed)

    def flat(self, n, n_angles=2):
        upper = np.array({1: [1], 2: [1, np.pi], 3: [1, 1, np.pi]}[n_angles])
        return self.rng.uniform(-upper, upper, (n, n_angles))

    def draw(self, density, n, n_angles=2, ceiling=2.0):
        kept = np.empty((0, n_angles))
        while len(kept) < n:
            angles = self.flat(3 * n, n_angles)
            values = density(angles)
            assert values.max() <= ceiling
            kept = np.vstack([kept, angles[self.rng.uniform(0, ceiling, 3 * n) < values]])
        return kept[:n]

    def passes(self, probability):
        return self.rng.random(len(probability)) < probability

    def weights(self, kind, n):
        """Weights that leave every distribution as it is; a fifth of the negative kind are below zero."""
        if kind == "unit":
            return np.ones(n)
        sizes = 0.01 * self.rng.uniform(0.2, 1.8, n)
        return sizes * np.where(self.rng.random(n) < 0.2, -1, 1) if kind == "negative" else sizes

    def smear(self, angles, width):
        """Move (cos θ*, φ*) by a von Mises-Fisher deviation."""
        u = self.directions(angles)
        uniform = self.rng.random(len(u))
        cos = 1 + width**2 * np.log(uniform + (1 - uniform) * np.exp(-2 / width**2))
        across = np.cross(u, self.rng.normal(size=u.shape))
        across /= np.linalg.norm(across, axis=1)[:, None]
        v = cos[:, None] * u + np.sqrt(1 - cos**2)[:, None] * across
        return np.column_stack([angles[:, :-2], np.clip(v[:, 2], -1, 1), np.arctan2(v[:, 1], v[:, 0])])

    def migrate(self, angles, width, pull):
        """Draw from the von Mises-Fisher kernel times 1 + pull (u × v)_z, which is normalised for every u."""
        reco, missing = np.empty_like(angles), np.arange(len(angles))
        while len(missing):
            reco[missing] = self.smear(angles[missing], width)
            twist = np.cross(self.directions(angles[missing]), self.directions(reco[missing]))[:, 2]
            missing = missing[~self.passes((1 + pull * twist) / (1 + pull))]
        return reco

    @staticmethod
    def directions(angles):
        cos, phi = angles[:, -2:].T
        sin = np.sqrt(1 - cos**2)
        return np.column_stack([sin * np.cos(phi), sin * np.sin(phi), cos])


@pytest.fixture
def toy():
    return Toy()


@pytest.fixture(scope="session")
def new_toy():
    """For fixtures of a wider scope."""
    return Toy


@pytest.fixture(params=["unit", "positive", "negative"])
def kind(request):
    """The kind of event weights."""
    return request.param


@pytest.fixture(scope="session")
def assert_recovers():
    """Every coefficient of a model must be near its truth (zero if not listed), with errors no larger than given."""

    def check(model, truth, largest_error):
        errors = np.sqrt(abs(np.diag(model.covariance)))
        deviations = np.array([value - truth.get(key, 0) for key, value in model.coeffs.items()])
        assert set(truth) <= set(model.coeffs)
        assert errors.max() < largest_error
        assert (abs(deviations) < 4.5 * errors + 1e-8).all()

    return check


@pytest.fixture(scope="session")
def assert_honest():
    """Over repeated samples, values must scatter as their covariances say, to four standard errors."""

    def check(values, covariances):
        scatter, expected = np.cov(np.transpose(values)), np.mean(covariances, axis=0)
        variances, directions = np.linalg.eigh(expected)
        kept = variances > 1e-8 * variances[-1]
        whiten = directions[:, kept] / np.sqrt(variances[kept])
        ratios, error = np.diag(whiten.T @ scatter @ whiten), np.sqrt(2 / (len(values) - 1))
        assert abs(np.log(ratios)).max() < 4 * error
        assert abs(ratios.mean() - 1) < 4 * error / np.sqrt(len(ratios))
        assert np.trace(directions[:, ~kept].T @ scatter @ directions[:, ~kept]) < 1e-6 * variances[-1]

    return check
