import numpy as np
import pytest
import uproot
import vector
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import stats

from zfit_sphharm import helicity_angles, read_events, write_samples
from zfit_sphharm.simulator.flat import STANDARD_MODEL, simulate_background, simulate_signal
from zfit_sphharm.top.rate import terms, weights_from_fractions

EXOTIC = {"f1": 0.6, "f1_plus": 0.4, "f0_plus": 0.3, "delta_plus": 1.0, "delta_minus": -2.0, "polarization": -1.0}
SMALL = {"n_signal_mc": 200, "n_background_mc": 100, "n_data": 100}


def particle(branches, name):
    return vector.array({key: branches[f"{name}_{key}"].astype(float) for key in ("pt", "eta", "phi", "mass")})


def truth(branches):
    names = {"lepton": "true_lep", "neutrino": "true_nu", "b": "true_b", "spectator": "true_spec"}
    return {role: particle(branches, name) for role, name in names.items()}


def median_deviation(events):
    true, reco = (
        vector.array({"rho": np.sqrt(1 - angles[:, 1] ** 2), "phi": angles[:, 2], "z": angles[:, 1]})
        for angles in (events.true[events.passed], events.reco)
    )
    return np.median(true.deltaangle(reco))


@pytest.fixture(scope="module")
def signal():
    return simulate_signal(40_000, seed=1)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return write_samples(tmp_path_factory.mktemp("samples"), n_signal_mc=40_000, n_background_mc=10_000, n_data=10_000)


@pytest.mark.parametrize("parameters", [{}, EXOTIC], ids=["standard", "exotic"])
def test_angles_follow_the_rate(parameters):
    angles = helicity_angles(**truth(simulate_signal(40_000, seed=2, **parameters)))
    edges = [np.linspace(-1, 1, 5), np.linspace(-1, 1, 5), np.linspace(-np.pi, np.pi, 5)]
    centres = [np.linspace(e[0], e[-1], 121)[1::2] for e in edges]
    grid = np.stack(np.meshgrid(*centres), axis=-1).reshape(-1, 3)
    expected = np.histogramdd(grid, edges, weights=weights_from_fractions(**STANDARD_MODEL | parameters) @ terms(grid))
    expected = expected[0].ravel() * len(angles) / expected[0].sum()
    assert stats.chisquare(np.histogramdd(angles, edges)[0].ravel(), expected).pvalue > 1e-3


def test_lepton_is_a_perfect_spin_analyser(signal):
    p = truth(signal)
    top = p["lepton"] + p["neutrino"] + p["b"]
    cos = np.cos(p["lepton"].boostCM_of_p4(top).deltaangle(p["spectator"].boostCM_of_p4(top)))
    assert stats.kstest(cos, lambda c: (1 + c) / 2 + 0.9 * (c**2 - 1) / 4).pvalue > 1e-3


def test_masses_and_momentum_balance(signal):
    p = truth(signal)
    w = p["lepton"] + p["neutrino"]
    assert_allclose(w.mass, 80.4, rtol=1e-5)
    assert_allclose((w + p["b"]).mass, 172.5, rtol=1e-5)
    assert (w + p["b"] + p["spectator"]).pt.max() < 1e-3


def test_cuts_and_placeholders(signal):
    passed = signal["passed"]
    assert all((values[~passed] == -999).all() for name, values in signal.items() if name.startswith(("bjet", "met")))
    for branches in ({name: values[passed] for name, values in signal.items()}, simulate_background(2000, seed=1)):
        lepton, b, spectator = (particle(branches, name) for name in ("lep", "bjet", "specjet"))
        assert min(lepton.pt.min(), branches["met"].min()) >= 25
        assert min(b.pt.min(), spectator.pt.min()) >= 30
        assert max(abs(lepton.eta).max(), abs(b.eta).max(), abs(spectator.eta).max() - 2) <= 2.5
        assert min(lepton.deltaR(b).min(), lepton.deltaR(spectator).min()) >= 0.4


@pytest.mark.parametrize("simulate", [simulate_signal, simulate_background])
def test_seed_fixes_the_events(simulate):
    assert_equal(simulate(50, seed=3), simulate(50, seed=3))
    assert not np.array_equal(simulate(50, seed=3)["met"], simulate(50, seed=4)["met"])
    assert {len(values) for values in simulate(1, seed=3).values()} == {1}


def test_detector_is_as_documented(samples):
    events = read_events(samples["signal_mc"])
    assert events.passed.mean() == pytest.approx(0.36, abs=0.02)
    assert median_deviation(events) == pytest.approx(0.27, abs=0.03)


def test_data_are_an_independent_mixture(samples):
    data, signal, background = (read_events(samples[name]).reco[:, 0] for name in samples)
    assert (len(data), len(background)) == (10_000, 10_000)
    assert not np.isin(data, np.r_[signal, background]).any()
    error = np.sqrt(sum(f**2 * x.var() / len(x) for f, x in ((1, data), (0.8, signal), (0.2, background))))
    assert data.mean() == pytest.approx(0.8 * signal.mean() + 0.2 * background.mean(), abs=4 * error)


@pytest.mark.parametrize("fraction", [0, 0.25, 1])
def test_any_signal_fraction(tmp_path, fraction):
    paths = write_samples(tmp_path / "new", signal_fraction=fraction, **SMALL)
    assert set((tmp_path / "new").iterdir()) == set(paths.values())
    with uproot.open(paths["data"]) as file:
        assert file.classnames() == {"events;1": "TTree"}
        assert file["events"].num_entries == 100


def test_size_of_one_sample_leaves_the_others(tmp_path):
    first, second = (write_samples(tmp_path / str(n), **SMALL | {"n_signal_mc": n}) for n in (100, 200))
    assert_array_equal(read_events(first["data"]).reco, read_events(second["data"]).reco)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"f1": 1.2}, ValueError, r"f1 must be in \[0, 1\], got 1.2"),
        ({"delta_minus": np.nan}, ValueError, "delta_minus must be finite"),
        ({"P": 0.5}, TypeError, "must be one of f1, .*polarization, got 'P'"),
        ({"n_data": 0}, ValueError, "n_data must be a positive integer"),
        ({"signal_fraction": 80}, ValueError, "signal_fraction must be in"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, arguments, error, message):
    with pytest.raises(error, match=message):
        write_samples(tmp_path, **SMALL | arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.validation
@pytest.mark.parametrize("name", ["data", "signal_mc", "background_mc"])
def test_branches_are_those_of_the_reference_samples(shared, samples, name):
    with uproot.open(samples[name]) as ours, uproot.open(shared / "samples" / f"{name}.root") as reference:
        assert ours["events"].typenames() == reference["events"].typenames()
