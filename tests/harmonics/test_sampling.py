from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from zfit_sphharm import NegativeDensityWarning
from zfit_sphharm.harmonics.basis import make_basis
from zfit_sphharm.harmonics.sampling import Survey
from zfit_sphharm.harmonics.series import Series

LOWER, UPPER = np.array([-0.5, -1.0]), np.array([1.0, 2.5])


def survey(lower=LOWER, upper=UPPER):
    """The terms 1 and cos θ*."""
    terms = Series.from_function(lambda x: np.stack([np.ones(len(x)), x[:, 0]]), make_basis("spherical", 1))
    return Survey(terms, lower, upper)


@pytest.mark.parametrize("ceiling", [None, 0.7], ids=["surveyed ceiling", "ceiling too low"])
def test_events_follow_the_density_in_a_box(ceiling):
    sampler = survey().sampler(np.array([1.0, 1.0]))
    events = replace(sampler, ceiling=ceiling or sampler.ceiling)(20_000, np.random.default_rng(1))
    assert events.shape == (20_000, 2)
    assert stats.kstest(events[:, 0], lambda z: ((1 + z) ** 2 - 0.25) / 3.75).pvalue > 1e-3
    assert stats.kstest(events[:, 1], stats.uniform(-1, 3.5).cdf).pvalue > 1e-3


def test_three_angles_have_the_moments_of_their_density():
    basis = make_basis("m", 1, 2)
    density = Series(basis, np.r_[basis.volume**-0.5, 0.01 * np.cos(np.arange(9))])
    events = Survey(density[None], basis.lower, basis.upper).sampler(np.ones(1))(50_000, np.random.default_rng(1))
    values = basis.values(events)[1:]
    assert abs((values.mean(1) - density.coeffs[1:]) / stats.sem(values, axis=1)).max() < 4


def test_a_seed_fixes_the_events_and_none_may_be_asked_for():
    sampler = survey().sampler(np.array([1.0, 0.5]))
    assert_array_equal(sampler(10, np.random.default_rng(1)), sampler(10, np.random.default_rng(1)))
    assert sampler(0, np.random.default_rng(1)).shape == (0, 2)


def test_a_negative_region_is_reported_with_place_and_size():
    full, weights = survey(np.array([-1, -np.pi]), np.array([1, np.pi])), np.array([1.0, 2.0])
    region = full.negative_region(weights)
    assert (region.at[0], region.minimum, region.integral) == pytest.approx((-1, -1 / (4 * np.pi), 1 / 8), rel=0.01)
    with pytest.warns(NegativeDensityWarning, match=r"falls to -0\.0796 at \(-1\.000"):
        sampler = full.sampler(weights)
    assert sampler(1000, np.random.default_rng(1))[:, 0].min() > -0.5
    assert survey().negative_region(weights) is None


def test_a_density_without_a_positive_integral_is_refused():
    with pytest.raises(ValueError, match="positive integral"):
        survey().sampler(np.array([-1.0, 0.0]))
