import cmath
import json
import math
import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from zfit_sphharm.harmonics.recording import Recording
from zfit_sphharm.harmonics.tracing import record
from zfit_sphharm.likelihood import jet

X, Y = SYMBOLS = sympy.symbols("x y", positive=True)
FORMULAE = [
    1 + X**3 / (2 - Y) - Y**-2,
    sympy.sqrt(X * (1 - X)) * sympy.cos(Y) + X ** sympy.Rational(3, 2) + Y**0.3 + X**Y + 2**X,
    sympy.tan(X) * sympy.log(Y) - sympy.exp(-X * Y) * sympy.sin(X),
    sympy.asin(X) * sympy.acos(Y) + sympy.atan(X / Y),
    sympy.sinh(X) + sympy.cosh(Y) * sympy.tanh(X - Y),
]
RECORDING = record(sympy.lambdify(SYMBOLS, FORMULAE), {"x": 0.3, "y": 0.6})
EXACT = [sympy.lambdify(SYMBOLS, [e, [e.diff(X), e.diff(Y)], sympy.hessian(e, SYMBOLS)]) for e in FORMULAE]
pairs = st.tuples(st.floats(0.05, 0.95), st.floats(0.05, 0.95))


@given(st.lists(pairs, min_size=2, max_size=3).map(np.array))
def test_values_and_derivatives_match_sympy_for_one_point_and_for_many(points):
    many = RECORDING(dict(zip("xy", jet.seed_many(points, [0, 1]), strict=True)), jet)
    for row, point in enumerate(points):
        one = RECORDING(dict(zip("xy", jet.seed(point, [0, 1]), strict=True)), jet)
        for i, exact in enumerate(EXACT):
            found = (one.value, one.gradient, one.hessian), (many.value, many.gradient, many.hessian)
            for single, several, expected in zip(*found, exact(*point), strict=True):
                assert_allclose([single[i], several[i, row]], [expected] * 2, rtol=1e-9, atol=1e-10)


def amplitudes(a, r, delta):
    b = r * np.exp(1j * delta)
    total = a
    total += b / (a - 3j)
    vector = np.array([1.0, 2j]) * a + [b, 1]
    return [
        abs(total) ** 2,
        (a * b.conjugate()).imag,
        np.real(np.conj(a) * b**3),
        a * a.conj(),
        np.sum(np.abs(vector) ** 2),
        np.exp(vector)[1].real,
        (np.array([[1, 2], [3, 4]]) @ vector)[0].imag,
        np.hypot(r, np.radians(delta)) + abs(r) + np.polyval([1, 2, 3], r),
        7,
    ]


@given(st.complex_numbers(max_magnitude=2), st.floats(-2, 2), st.floats(-7, 7))
def test_complex_amplitudes_match_numpy(a, r, delta):
    recording = record(amplitudes, {"a": 1j, "r": 1.0, "delta": 0.0})
    found = recording({"a_real": a.real, "a_imag": a.imag, "r": r, "delta": delta}, np)
    assert_allclose(found, np.real(amplitudes(np.complex128(a), r, delta)), atol=1e-10)


def test_squares_keep_their_derivatives_where_an_amplitude_vanishes():
    modulus = record(lambda a: [abs(a) ** 2], {"a": 1j})
    at_zero = modulus(dict(zip(modulus.keys, jet.seed(np.zeros(2), [0, 1]), strict=True)), jet)
    assert_allclose(at_zero.hessian[0], 2 * np.eye(2))

    def shares(f):
        a = np.sqrt(f) * np.exp(0.4j)
        return [abs(a) ** 2, (a * a.conjugate()).real, np.sqrt(f) ** 2]

    assert_allclose(record(shares, {"f": 0.5})({"f": jet.seed(np.zeros(1), [0])[0]}, jet).gradient, 1)


@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        (lambda x, y: y * np.cos(x), True),
        (lambda x, y: np.sin(y - 2 * x + 0.3) ** 2, True),
        (lambda x, y: abs(1 + y * np.exp(-1j * x)) ** 2, True),
        (lambda x, y: np.cos(x / 2), False),
        (lambda x, y: np.cos(x * y), False),
        (lambda x, y: np.cos(x**2), False),
        (lambda x, y: np.cos(np.radians(x)), False),
        (lambda x, y: x + np.cos(x), False),
        (lambda x, y: y, False),
    ],
)
def test_phases_are_recognised(weight, expected):
    assert record(lambda x, y: [1, weight(x, y)], {"x": 0.3, "y": 0.6}).is_phase("x") is expected


@pytest.mark.parametrize(
    ("weight", "limits", "expected"),
    [
        (lambda x, y: np.sqrt(x * (1 - x)) * y, (-np.inf, np.inf), True),
        (lambda x, y: np.sqrt(x * y) * (1 - x) ** 0.5, (-1, 2), True),
        (lambda x, y: np.sqrt(x) * y, (0, 1), True),
        (lambda x, y: np.sqrt(1 - x), (0, 1), True),
        (lambda x, y: np.sqrt(x) * y, (0, 5), False),
        (lambda x, y: np.sqrt(1 - x**2), (-1, 1), False),
        (lambda x, y: np.sqrt(1 + x) * np.sqrt(y), (0, 1), False),
        (lambda x, y: x * y, (0, 1), False),
    ],
)
def test_a_fraction_is_only_what_cannot_leave_its_range(weight, limits, expected):
    assert record(lambda x, y: [1, weight(x, y)], {"x": 0.3, "y": 0.6}).is_fraction("x", *limits) is expected


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda x: [x if x > 0 else 0], "cannot compare them or branch"),
        (lambda x: [x or 1], "cannot compare them or branch"),
        (lambda x: [1 if x == 0 else x], "cannot compare them or branch"),
        (lambda x: [max(x, 0)], "cannot compare them or branch"),
        (lambda x: [np.clip(x, 0, 1)], "cannot compare them or branch"),
        (lambda x: [math.sqrt(x)], "Write np.sqrt for math.sqrt"),
        (lambda x: [cmath.exp(1j * x).real], "Write np.sqrt for math.sqrt"),
        (lambda x: np.array([1, x], float), "not in a float array"),
        (lambda x: [special.erf(x)], "cannot use erf. Write it with"),
        (lambda x: [np.floor(x)], "cannot use floor"),
        (lambda x: [x.value()], "plain number in weights"),
        (lambda x: [np.sqrt(x + 1j).real], "sqrt of real numbers only"),
        (lambda x: [1, np.exp(1j * (x - 0.3))], r"weights\[1\] must be real"),
        (lambda x: [x if isinstance(x, float) else 2 * x], r"weights\[0\] is 0.3 .* recorded as 0.6"),
        (lambda x: np.array([1j * x]).imag, "not of arrays"),
        (lambda x: 1 + x, "must return a list"),
        (lambda x: [], "got an empty one"),
        (lambda x: [1, None], "plain numbers, got None"),
    ],
)
def test_what_cannot_be_recorded_is_refused(weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        record(weights, {"x": 0.3})


def test_a_recording_is_plain_data():
    assert pickle.loads(pickle.dumps(RECORDING)) == RECORDING
    assert Recording.from_json(json.loads(json.dumps(RECORDING.to_json()))) == RECORDING


@pytest.mark.parametrize("step", [["load", 0], ["add", 0], ["sin", 1], ["input", "y"], ["number", "1"], []])
def test_a_damaged_recording_is_refused(step):
    with pytest.raises(ValueError, match="Step 1 of the saved weights"):
        Recording.from_json({"keys": ["x"], "steps": [["input", "x"], step], "results": [1]})
