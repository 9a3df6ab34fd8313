import numpy as np
import pytest

from zfit_sphharm.likelihood.passes import blocked_pass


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
