import numpy as np
import pytest
from numpy.testing import assert_equal

from zfit_sphharm.simulator.regions import CROSS_SECTIONS, LUMINOSITY, draw_data, simulate, simulate_variations


def features(angles):
    """Sums of these over events are the yield and the lowest moments."""
    cos, cos_star, phi = angles.T
    return np.stack([np.ones(len(angles)), cos, cos_star, cos_star**2, np.cos(phi), np.sin(phi)])


@pytest.fixture(scope="module")
def samples():
    return {process: simulate(process, 60_000, seed=i) for i, process in enumerate(CROSS_SECTIONS)}


def expected(samples, n_jets, scale_factors=True, **normalizations):
    """For each process, the sums of the features and their variances."""
    sums = {}
    for process, sample in samples.items():
        weights = sample.normalized_weights(process) * normalizations.get(process, 1)
        weights = (weights * sample.scale_factors if scale_factors else weights)[sample.n_jets == n_jets]
        values = features(sample.reco_in(n_jets))
        sums[process] = np.stack([values @ weights, values**2 @ weights**2])
    return sums


def test_the_simulation_describes_the_data_with_its_scale_factors_only(samples):
    data = draw_data(seed=10, normalizations={"ttbar": 1.5})

    def pulls(n_jets, scale_factors):
        total, variance = sum(expected(samples, n_jets, scale_factors, ttbar=1.5).values())
        seen = features(data.reco_in(n_jets))
        return (seen.sum(axis=1) - total) / np.sqrt(variance + (seen**2).sum(axis=1))

    assert abs(np.r_[pulls(2, True), pulls(3, True)]).max() < 3.5
    assert abs(pulls(2, False)).max() > 4
    assert data.true is None
    assert (data.weights * data.scale_factors == 1).all()


def test_regions_differ_in_mixture_and_backgrounds_in_shape(samples):
    two, three = expected(samples, 2), expected(samples, 3)
    assert three["ttbar"][0, 0] / three["tchannel"][0, 0] > 2.5 * two["ttbar"][0, 0] / two["tchannel"][0, 0]
    means = {process: sums[0] / sums[0, 0] for process, sums in two.items()}
    assert abs(means["ttbar"] - means["wjets"]).max() > 0.08


def test_the_signal_has_its_truth_and_some_negative_weights():
    sample = simulate("tchannel", 20_000, seed=1, f1=1.0, f1_plus=0.0)
    assert sample.true[:, 1].mean() == pytest.approx(-0.5, abs=0.012)  # that of (1 − cos θ*)²
    assert np.corrcoef(sample.true[sample.passed, 1], sample.reco[:, 1])[0, 1] > 0.6
    assert (sample.weights < 0).mean() == pytest.approx(0.05, abs=0.007)
    assert sample.normalized_weights("tchannel").sum() == pytest.approx(LUMINOSITY * CROSS_SECTIONS["tchannel"])


@pytest.mark.parametrize("process", CROSS_SECTIONS)
def test_the_seed_fixes_the_events(process):
    assert_equal(vars(simulate(process, 50, seed=3)), vars(simulate(process, 50, seed=3)))
    assert not np.array_equal(simulate(process, 50, seed=3).reco, simulate(process, 50, seed=4).reco)
    assert len(simulate(process, 1, seed=3).n_jets) == 1


def test_variations_are_of_the_same_generated_events():
    settings = {"nominal": {}, "up": {"jes": 1}, "far": {"jes": -2.5, "btag": 0.3}, "jer": {"jer": 1}}
    together = simulate_variations("tchannel", 3000, seed=4, variations=settings)
    nominal, up, far, smeared = together.values()
    for name, nuisances in settings.items():
        alone = simulate("tchannel", 3000, seed=4, nuisances=nuisances)
        assert np.array_equal(alone.n_jets, together[name].n_jets)
        assert np.allclose(alone.reco, together[name].reco)
        assert np.allclose(alone.true, nominal.true)
    assert (far.n_jets == 3).sum() < (nominal.n_jets == 3).sum() < (up.n_jets == 3).sum()
    assert 0 < (smeared.passed != nominal.passed).mean() < 0.05
    assert np.allclose(up.scale_factors, nominal.scale_factors)
    ratio = far.scale_factors / nominal.scale_factors
    assert 1 < ratio.min() < 1.005 < 1.015 < ratio.max()


def test_the_data_follow_the_true_nuisance_parameters():
    nuisances = {"jes": 4.0, "btag": -6.0}
    data = draw_data(seed=11, nuisances=nuisances, normalizations={"tchannel": 0, "wjets": 0, "ttbar": 2})
    settings = {"both": nuisances, "jes": {"jes": 4.0}, "btag": {"btag": -6.0}}
    pulls = {}
    for name, sample in simulate_variations("ttbar", 60_000, seed=12, variations=settings).items():
        total, variance = expected({"ttbar": sample}, 3, ttbar=2)["ttbar"]
        seen = features(data.reco_in(3))
        pulls[name] = abs((seen.sum(axis=1) - total) / np.sqrt(variance + (seen**2).sum(axis=1))).max()
    assert pulls["both"] < 3.5
    assert min(pulls["jes"], pulls["btag"]) > 5


def test_bad_arguments():
    with pytest.raises(ValueError, match="keys among jes, jer, btag, resolution, got 'JES'"):
        simulate("ttbar", 10, seed=1, nuisances={"JES": 1})
    with pytest.raises(ValueError, match="must be a finite number, got nan"):
        draw_data(seed=1, nuisances={"jes": np.nan})
    with pytest.raises(ValueError, match="must be one of tchannel, ttbar, wjets, got 'tt'"):
        simulate("tt", 10, seed=1)
    with pytest.raises(ValueError, match=r"got \['tt'\]"):
        draw_data(seed=1, normalizations={"tt": 2})
    with pytest.raises(ValueError, match="must have an event"):
        draw_data(seed=1, luminosity=1e-9)
