import numpy as np
import pytest

from zfit_sphharm.likelihood.passes import barrier, blocked_pass


@pytest.mark.parametrize("n_terms", [3, 20])
@pytest.mark.parametrize("kind", ["plain", "tiny", "weighted", "floored"])
def test_a_pass_over_several_blocks_equals_the_plain_sums(n_terms, kind):
    rng = np.random.default_rng(1)
    columns, weights = rng.uniform(0.1, 1, (n_terms, 20_000)) * (1e-60 if kind == "tiny" else 1), rng.random(n_terms)
    counts = rng.normal(1, 1, 20_000) if kind in ("weighted", "floored") else None
    density, w = weights @ columns, np.ones(20_000) if counts is None else counts
    found = blocked_pass(columns, weights, counts, True, 1e-7 * density if kind == "floored" else None)
    expected = -w @ np.log(density), -columns @ (w / density), (columns * w / density**2) @ columns.T
    for ours, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-11)


def test_two_negative_densities_do_not_cancel_and_floors_keep_them_finite():
    columns = np.ones((1, 8192))
    columns[0, [0, 1024]] = -1
    with np.errstate(invalid="ignore"):
        assert np.isnan(blocked_pass(columns, np.ones(1), None, False)[0])
    assert blocked_pass(columns, np.ones(1), np.ones(8192), False, np.full(8192, 1e-6))[0] == pytest.approx(
        -4 * np.log(1e-6)
    )


def test_a_barrier_keeps_a_negative_weight_from_drawing_the_density_to_zero():
    columns, counts, knees = np.array([[1.0, 1.0], [0.2, -1.0]]), np.array([3.0, -0.6]), np.array([0.0, 0.3])

    def total(slope):
        weights = np.array([1.0, slope])
        both = blocked_pass(columns, weights, counts, True), barrier(columns, weights, counts, knees)
        return [sum(parts) for parts in zip(*both, strict=True)]

    assert total(0.6)[0] == pytest.approx(-3 * np.log(1.12) + 0.6 * np.log(0.4))
    assert total(1 - 1e-9)[0] > total(0.9)[0] + 5
    (low, low_slope, _), (_, slope, bend), (high, high_slope, _) = map(total, 0.85 + np.array([-1e-5, 0, 1e-5]))
    assert slope[1] == pytest.approx((high - low) / 2e-5, rel=1e-6)
    assert bend[1] == pytest.approx((high_slope - low_slope) / 2e-5, rel=1e-6)
