import math

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zfit_sphharm.events import check_expression
from zfit_sphharm.events.expressions import Evaluator, as_values, parse

COLUMNS = {
    "x": np.array([1.5, -2.0, 0.0, 4.0], np.float32),
    "n": np.array([2, 0, 1, 3], np.uint32),
    "small": np.array([200, 100, 0, 255], np.uint8),
    "event": np.array([2**63 + 1, 2**63 + 2, 2**53 + 1, 4], np.uint64),
    "best": np.array([1, -1, 0, 2], np.int8),
    "tenth": np.full(4, 0.1, np.float32),
    "gap": np.array([1, np.nan, 0, 1]),
    "pt": [[50.0, 20.0], [], [35.0], [10.0, 60.0, 60.0]],
    "tag": [[0, 1], [], [1], [1, 0, 1]],
    "link": [[1], [], [0], [2, 0]],
    "tracks": [[[1, 2], [3]], [], [[]], [[4], [5, 6], []]],
    "pass": np.array([True, False, True, True]),
    "Jet": np.array([9, 9, 9, 9]),
    "Jet/Jet.PT": np.arange(4.0),
    "Jet.PT": np.arange(4.0),
    "mc-weight": np.arange(4.0),
    "odd name": np.arange(4.0),
}


def compute(text, columns=COLUMNS):
    """The value in each event, with None where it is undefined."""
    n_events = len(columns["x"])
    evaluator = Evaluator(lambda name: as_values(ak.Array(columns[name]), name), n_events)
    values, undefined = evaluator(parse(text, columns))
    return [None if any(rows[i] for rows in undefined.values()) else values[i].item() for i in range(n_events)]


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["n > 0 && x > 0", "n > 0 and x > 0", "(n > 0) & (x > 0)", "!(n == 0 || x <= 0)"], [1, 0, 0, 1]),
        (["n == 0 || n == 1 && x > 9", "~(n != 0)", "not n > 0", "!n", "!pass", "pass == false"], [0, 1, 0, 0]),
        (["!n == 2"], [0, 0, 0, 0]),
        (["not n == 2"], [0, 1, 1, 1]),
        (["0 < n <= 2"], [1, 0, 1, 0]),
        (["-x^2 * 2", "-x**2 * 2", "-TMath::Power(x, 2) * 2.f", "-2 * std::pow(x, 2)"], [-4.5, -8, 0, -32]),
        (["abs(x)", "fabs(x)", "TMath::Abs(x)", "np.abs(x)", "max(x, -x)", "TMath::Sign(x, 1)"], [1.5, 2, 0, 4]),
        (["atan2(0, -1)", "pi", "TMath::Pi()", "np.pi", "np.arccos(-1)", "M_PI"], [math.pi] * 4),
        (["TVector2::Phi_mpi_pi(x)"], [1.5, -2, 0, 4 - 2 * math.pi]),
        (["n / 2"], [1, 0, 0.5, 1.5]),
        (["n - 1", "-(1 - n)"], [1, -1, 0, 2]),
        (["small + small", "small << 1", "2u * small"], [400, 200, 0, 510]),
        (["(small & 0x08) != 0"], [1, 0, 0, 1]),
        (["event % 2", "event & 1"], [1, 0, 1, 0]),
        (["event == 9223372036854775809 || event == 9007199254740992"], [1, 0, 0, 0]),
        (["event * 4 > 0"], [None, None, 1, 1]),
        (["6 // n"], [3, None, 6, 2]),
        (["tenth == 0.1f && tenth != 0.1"], [1, 1, 1, 1]),
        (["n > 1 ? 1 : n > 0 ? 2 : 3", "n > 0 ? n > 1 ? 1 : 2 : 3", "1 if n > 1 else 3 - n"], [1, 3, 2, 1]),
        (["pt[0]", "pt[:, 0]"], [50, None, 35, 10]),
        (["pt[-1]", "pt[n - 1]", "pt[len(pt) - 1]"], [20, None, 35, 60]),
        (["pt[best]", "pt[link[0]]", "take(pt, link)[0]"], [20, None, 35, 60]),
        (["pt[best - 1]"], [50, None, None, 60]),
        (["pt[x]"], [None, None, 35, None]),
        (["pt[link]"], [20, None, 35, None]),
        (["pt"], [None, None, 35, None]),
        (["n == 1 && pt > 30"], [0, 0, 1, 0]),
        (["n >= 2 && pt[1] > 30", "pt[1] > 30 && n >= 2", "(n >= 2) & (pt[1] > 30)"], [0, 0, 0, 1]),
        (["n < 2 || pt[1] > 30"], [0, 1, 1, 1]),
        (["n > 0 && pt[1] > 30"], [0, 0, None, 1]),
        (["n > 1 ? pt[1] : -1", "Alt$(pt[1], -1)", "np.where(n > 1, pt[1], -1)"], [20, -1, -1, 60]),
        (["argmax(pt)", "ROOT::VecOps::ArgMax(pt)", "argmin(-pt)", "argsort(-pt)[0]"], [0, None, 0, 1]),
        (["max(pt)", "Max$(pt)", "pt[argsort(pt)][-1]"], [50, None, 35, 60]),
        (["Sum$(pt > 30)", "len(pt[pt > 30])", "ak.sum(pt > 30, axis=1)"], [1, 0, 1, 2]),
        (["Length$(pt)", "pt.size()", "size(pt)", "ak.num(tracks)"], [2, 0, 1, 3]),
        (["any(pt < 30)", "!all(pt >= 30)"], [1, 0, 0, 1]),
        (["pt[tag != 0 && pt > 15][0]"], [20, None, 35, 60]),
        (["sum(n > 1 && pt > pt[1])"], [1, 0, 0, 0]),
        (["sum(pt * link)"], [None, 0, 0, None]),
        (["sum(n > 2 ? link : pt)"], [70, 0, 35, 2]),
        (["sum(tracks[1])"], [3, None, None, 11]),
        (["tracks[0][1]"], [2, None, None, None]),
        (["gap && n < 9"], [1, None, 0, 1]),
        (["Jet/Jet.PT + 0", "Jet.PT * 1", "mc-weight-0", "odd name", "`odd name` + 0"], [0, 1, 2, 3]),
    ],
)
def test_meaning(texts, expected):
    for text in texts:
        assert compute(text) == pytest.approx(expected), text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n ^ 2", "exclusive or"),
        ("(x > 0) ^ (n > 0)", "exclusive or"),
        ("~n", "before a condition"),
        ("x & 1", "whole numbers"),
        ("x[0]", "x must be a list"),
        ("pt[tag][0]", "must be a list.*for a mask compare it"),
        ("sum(x)", "must be given a list"),
        ("sum(tracks)", "lists of lists"),
    ],
)
def test_what_the_types_do_not_allow(text, message):
    with pytest.raises(ValueError, match=message):
        compute(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "missing"),
        ("n >", "missing"),
        ("n = 2", "compare with =="),
        ("pt[0", "']' is missing"),
        ("n)", "closes nothing"),
        ("n ? 1", "has no ':'"),
        ("n > 1 & x < 2", "add brackets"),
        ("(small & 2 == 2)", "add brackets"),
        ("n < 1 == x < 2", "must run one way"),
        ("pt[1:]", "no slice"),
        ("sqr(x)", "no function 'sqr'; the nearest names are sqrt"),
        ("sqrt(x, 2)", "must have 1 argument"),
        ("sum(pt, axis=0)", "axis=1"),
        ("__import__('os')", "has no meaning"),
        ("exec(x)", "no function"),
        ("x.__class__()", "no function"),
        ("(x).real", "has no meaning"),
        ("abs(x)(x)", "may hold only"),
        ("[x, x]", "may hold only"),
        ("lambda: x", "missing"),
        ("9**9**9", "not a finite real number"),
        ("1" + "0" * 30, "64 bits"),
        ("1e999", "64 bits"),
        ("x" + " + x" * 1000, "at most 4000 characters"),
        ("x" + "+x" * 1500, "nested more than"),
        ("-" * 3900 + "x", "nested more than"),
        ("(" * 500 + "x" + ")" * 500, "nested more than"),
        ("x?1:" * 900 + "0", "nested more than"),
        ("(0<" * 25 + "x" + "<1)" * 25, "more than 4000 terms"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_expression(text, message):
    with pytest.raises(ValueError, match=message) as caught:
        check_expression(text)
    assert len(str(caught.value)) < 300


def test_a_long_list_of_triggers_is_not_too_deep():
    assert compute(" || ".join(f"small == {number}" for number in range(1, 201))) == [1, 1, 0, 0]


# Each strategy gives an expression in ROOT's spelling, and plain Python that computes it for one event.
def spelled(root, python, *operands):
    def fill(parts):
        return root.format(*(part[0] for part in parts)), python.format(*(part[1] for part in parts))

    return st.tuples(*operands).map(fill)


def words(*texts):
    return st.sampled_from([(text, text) for text in texts])


def numbers(depth):
    if depth == 0:
        return words("x", "n", "best", "0", "1", "2", "2.5")
    number, items, holds = numbers(depth - 1), lists(depth - 1), conditions(depth - 1)
    return st.one_of(
        spelled("({} {} {})", "({} {} {})", number, words("+", "-", "*"), number),
        spelled("TMath::Abs({})", "abs({})", number),
        spelled("({} ? {} : {})", "({1} if {0} else {2})", holds, number, number),
        spelled("{}[{}]", "item({}, {})", items, number),
        spelled("{}[-1]", "{}[-1]", items),
        spelled("{}({})", "{}({})", words("sum", "len", "max", "min", "argmax"), items),
    )


def lists(depth):
    if depth == 0:
        return words("pt", "tag")
    items, number = lists(depth - 1), numbers(depth - 1)
    return st.one_of(
        items,
        spelled("({} * {})", "scaled({}, {})", items, number),
        spelled("{}[tag > {}]", "masked({}, tag, {})", words("pt", "tag"), number),
    )


def conditions(depth):
    comparison = spelled("{} {} {}", "({} {} {})", numbers(depth), words("<", ">=", "==", "!="), numbers(depth))
    if depth == 0:
        return comparison
    holds = conditions(depth - 1)
    return st.one_of(
        comparison,
        spelled("!({})", "(not {})", holds),
        spelled("({} && {})", "settled(False, lambda: {}, lambda: {})", holds, holds),
        spelled("({} || {})", "settled(True, lambda: {}, lambda: {})", holds, holds),
    )


def item(values, index):
    if index < 0 or index != int(index):
        raise IndexError
    return values[int(index)]


def settled(outcome, first, second):
    try:
        return outcome if first() == outcome else second()
    except (IndexError, ValueError):
        if second() == outcome:
            return outcome
        raise


PLAIN = {
    "item": item,
    "settled": settled,
    "argmax": lambda values: values.index(max(values)),
    "scaled": lambda values, factor: [value * factor for value in values],
    "masked": lambda values, tags, limit: [value for value, tag in zip(values, tags, strict=True) if tag > limit],
}


@settings(max_examples=300)
@given(numbers(3) | conditions(2), st.integers(0, 1000))
def test_all_events_at_once_equal_one_by_one(expression, seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 4, 12)
    columns = {
        "x": (rng.integers(-8, 8, 12) / 4).astype(np.float32),
        "n": counts.astype(np.uint8),
        "best": rng.integers(-1, 3, 12).astype(np.int16),
        "pt": ak.unflatten(rng.integers(0, 9, counts.sum()) / 2, counts),
        "tag": ak.unflatten(rng.integers(0, 3, counts.sum()).astype(np.uint32), counts),
    }
    expected = []
    for event in ak.Array(columns).tolist():
        try:
            expected.append(float(eval(expression[1], PLAIN | event)))
        except (IndexError, ValueError):
            expected.append(None)
    computed = [None if value is None else float(value) for value in compute(expression[0], columns)]
    assert computed == pytest.approx(expected)
