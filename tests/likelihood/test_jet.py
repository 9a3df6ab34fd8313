import numpy as np
import sympy
from hypothesis import given
from hypothesis import strategies as st

from zfit_sphharm.likelihood import jet
from zfit_sphharm.likelihood.differences import differentiate

MATRIX = np.array([[1.0, -2.0, 0.5], [0.3, 0.0, 2.0]])
SYMBOLS = sympy.symbols("x y z")


def entries(x, y, z, xp):
    return [xp.sqrt(x * (2 - y)) * xp.cos(z), 3 / (1 + x * x) - xp.sin(y * z), xp.log(x + y) / z + 0.0 * x]


EXPRESSIONS = sympy.Matrix(MATRIX) @ sympy.Matrix(entries(*SYMBOLS, sympy)) / sum(SYMBOLS)
EXACT = [sympy.lambdify(SYMBOLS, [e, [e.diff(s) for s in SYMBOLS], sympy.hessian(e, SYMBOLS)]) for e in EXPRESSIONS]
points = st.lists(st.floats(0.2, 1.5), min_size=3, max_size=3).map(np.array)


@given(points, st.sampled_from([[0, 1, 2], [2, 0], [1]]))
def test_derivatives_match_sympy(point, varied):
    seeded = jet.seed(point, varied)
    result = jet.tensordot(MATRIX, jet.stack(entries(*seeded, jet)), 1) / jet.sum(jet.stack(seeded))
    for i, exact in enumerate(EXACT):
        value, gradient, hessian = map(np.array, exact(*point))
        np.testing.assert_allclose(result.value[i], value, atol=1e-12)
        np.testing.assert_allclose(result.gradient[i], gradient[varied], atol=1e-11)
        np.testing.assert_allclose(result.hessian[i], hessian[np.ix_(varied, varied)], atol=1e-10)


def test_finite_differences_stay_within_the_limits():
    lower, upper, point = np.array([0.5, 0, 0]), np.array([9, 1.0, 9]), np.array([0.5, 1.0, 0.7])

    def function(x):
        assert (lower <= x).all()
        assert (x <= upper).all()
        return EXACT[0](*x)[0]

    for found, exact, tolerance in zip(
        differentiate(function, point, lower, upper), EXACT[0](*point), (0, 1e-6, 2e-3), strict=True
    ):
        np.testing.assert_allclose(found, exact, atol=tolerance)
