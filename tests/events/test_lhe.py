"""Les Houches files, written here from decays at known angles."""

import gzip
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zfit_sphharm import ReliabilityWarning, read_events
from zfit_sphharm.events import OptionError, SampleReader, check_events
from zfit_sphharm.simulator.partons import decay, draw_angles, produce_single_top, rate_weights

N = 30
HEAD = '<LesHouchesEvents version="1.0">\n<init>\n2212 2212 6500 6500 0 0 0 0 -4 1\n1 0.1 1 1\n</init>\n'
BEAMS = [(2, -1, 0, np.array([0, 0, 900, 900])), (5, -1, 0, np.array([0, 0, -900, 900]))]
SOFT = np.array([0.03, 0.04, 0, 0.05])
CHARGES, FLAVOURS, WEIGHTS = np.resize([1, -1], N), np.resize([11, 13, 15], N), np.resize([2.5, 1, 3, -0.5], N)

RNG = np.random.default_rng(1)
ANGLES = draw_angles(N, rate_weights({"polarization": (0.3, 0.4, 0.5)}), RNG)
TOPS, SPECTATORS = produce_single_top(N, RNG)
LEP, NU, B, SPEC = (np.c_[p.px, p.py, p.pz, p.E] for p in (*decay(TOPS, SPECTATORS, ANGLES, RNG), SPECTATORS))


def chain(i, first=3, is_hadronic=False):
    """Lines of (code, status, mother, momentum), of which the top's has the number `first`."""
    q, w = CHARGES[i], LEP[i] + NU[i]
    down = 1 if is_hadronic else FLAVOURS[i]
    return [
        (6 * q, 2, 1, w + B[i]),
        (24 * q, 2, first, w),
        (5 * q, 1, first, B[i]),
        (-down * q, 1, first + 1, LEP[i]),
        ((down + 1) * q, 1, first + 1, NU[i]),
    ]


def single(i, **options):
    return [*chain(i, **options), (1, 1, 1, SPEC[i])]


def without_w(i):
    top, _, *products, spectator = single(i)
    return [top, *((code, 1, 3, p) for code, _, _, p in products), spectator]


def radiating(i):
    """A copy of the top and of the W, a gluon from the top's decay, a photon from the W's, and more quarks."""
    q, w = CHARGES[i], LEP[i] + NU[i]
    return [
        (6 * q, 2, 1, w + B[i] + SOFT),
        (6 * q, 2, 3, w + B[i]),
        (21, 1, 3, SOFT),
        (24 * q, 2, 4, 1.01 * w),
        (5 * q, 1, 4, 0.7 * B[i]),
        (21, 2, 4, 0.3 * B[i]),
        (24 * q, 2, 6, w),
        ((FLAVOURS[i] + 1) * q, 1, 9, NU[i]),
        (-FLAVOURS[i] * q, 1, 9, 0.9 * LEP[i]),
        (22, 1, 9, 0.1 * LEP[i]),
        (2, 1, 8, 1e5 * SOFT),
        (-5 * q, 1, 1, 1e5 * SOFT),
        (-2, 1, 1, SOFT),
        (3, 1, 1, SPEC[i]),
        (4, 1, 1, SOFT),
    ]


def pair(i, **options):
    return [*chain(i), *chain(i + 1, first=8, **options), (1, 1, 1, SPEC[i])]


def text(events):
    blocks = []
    for weight, lines in zip(WEIGHTS, events, strict=False):
        rows = [
            f"{code} {status} {mother} {2 if mother == 1 else mother} 0 0 {' '.join(f'{x:.14e}' for x in p)} 0 0 9"
            for code, status, mother, p in BEAMS + lines
        ]
        blocks.append("\n".join(["<event>", f"{len(rows)} 1 {weight} 172 0.008 0.1", *rows, "# pdf", "</event>\n"]))
    return HEAD + "".join(blocks) + "</LesHouchesEvents>\n"


GOOD = text(map(single, range(N)))


@pytest.fixture
def write(tmp_path):
    def write(content, name="events.lhe"):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return write


@pytest.mark.parametrize("record", [single, without_w, radiating])
def test_the_angles_are_those_that_were_drawn(write, record):
    events = read_events(write(text(map(record, range(N)))), n_angles=4, step_size=7)
    assert_allclose(events.true, ANGLES, atol=1e-7)
    assert_allclose(events.weights, WEIGHTS)
    assert events.reco is None


def test_gzip_and_text_after_the_end(write):
    path = write(gzip.compress((GOOD + "#Random number generator exit values: 1 2\n").encode()), "events.lhe.gz")
    check_events(path)
    assert_allclose(read_events(path).true, ANGLES[:, 1:], atol=1e-7)
    assert_allclose(SampleReader(path).read_varied(weight="2 * weight").weights, 2 * WEIGHTS)


def test_expressions(write):
    regions = {"top": "lep_charge > 0", "antitop": "lep_charge < 0"}
    events = read_events(write(GOOD), cut="abs(lep_id) != 15", regions=regions, truth={"regions": regions})
    antitop = events.regions["antitop"]
    assert_allclose(antitop.true, ANGLES[CHARGES < 0, 1:], atol=1e-7)
    assert_array_equal(antitop.passed, FLAVOURS[CHARGES < 0] != 15)


def test_top_pairs_give_one_angle_for_each_leptonic_decay(write):
    path = write(text([pair(0), pair(2, is_hadronic=True), pair(4)]))
    events = read_events(path)
    assert_allclose(events.true, ANGLES[[0, 1, 2, 4, 5], 2:3], atol=1e-7)
    assert_allclose(events.weights, WEIGHTS[[0, 0, 1, 2, 2]])
    with pytest.raises(OptionError, match="no spectator"):
        read_events(path, n_angles=4)


def test_the_quarks_of_an_associated_w_are_no_spectator(write):
    lines = [*chain(0), (-24, 2, 1, SPEC[0] + SOFT), (1, 1, 8, SPEC[0]), (-2, 1, 8, SOFT)]
    assert read_events(write(text([lines]))).true.shape == (1, 1)


def test_events_without_a_leptonic_decay_are_counted(write):
    path = write(text([single(0), single(1, is_hadronic=True), single(2), single(3)[-1:]]))
    with pytest.warns(ReliabilityWarning, match="events.lhe: 2 of 4 events, first event 1, .* 1 of them list no top"):
        assert_allclose(read_events(path).true, ANGLES[[0, 2], 1:], atol=1e-7)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([single(0), pair(1)], "got 1 with one, first in event 0, and 2 without, first in event 1"),
        ([single(0), chain(1)[:3]], "event 1: the W of a top must be decayed"),
        ([chain(0)[:1]], "event 0: the top must be decayed"),
        ([single(0)[-1:]], "must list a top quark"),
        ([single(0, is_hadronic=True)], "must decay to a lepton"),
        ([chain(0, first=30)], "a mother must be one of the 7 particles"),
        ([], "at least one event"),
    ],
)
def test_unusable_events(write, events, message):
    with pytest.raises(ValueError, match=f"events.lhe: .*{message}"):
        read_events(write(text(events)))


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(GOOD[: len(GOOD) // 2], id="cut in an event"),
        pytest.param(GOOD.removesuffix("</LesHouchesEvents>\n"), id="cut between events"),
        pytest.param(gzip.compress(GOOD.encode())[:-500], id="cut gzip"),
        pytest.param(GOOD[:5000] + "<&" + GOOD[5000:], id="broken XML"),
        pytest.param(GOOD.replace("e+01", "x", 1), id="no number"),
        pytest.param(GOOD.replace("\n8 1 ", "\n9 1 ", 1), id="lost particle"),
        pytest.param(GOOD + GOOD, id="two files"),
    ],
)
def test_damaged_files(write, content):
    with pytest.raises(OSError, match=r"events\.lhe: .*(truncated|damaged)"):
        read_events(write(content))


@pytest.mark.parametrize(
    "option",
    [
        {"tree": "events"},
        {"branches": {"true_b": "b"}},
        {"unit": "MeV"},
        {"truth": False},
        {"truth": {"tree": "truth"}},
        {"m_w": 80.0},
        {"m_top": 170.0},
    ],
)
def test_options_that_make_no_sense(write, option):
    with pytest.raises(OptionError, match=r"events\.lhe: .*an LHE file") as error:
        read_events(write(GOOD), **option)
    assert error.value.option[0] in option


def test_the_missing_extra_is_named(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "pylhe", None)
    with pytest.raises(ImportError, match=r"\[lhe\]"):
        read_events(write(GOOD))


@pytest.mark.validation
def test_pythia_top_pairs(shared):
    """The reference is an invariant form, which needs no boost."""
    import pylhe

    path, expected = shared / "outside/pylhe-testfile-pythia-6.413-ttbar.lhe", []
    for event in pylhe.LHEFile.fromfile(path).events:
        for lepton in (p for p in event.particles if abs(p.id) in (11, 13, 15)):
            w = event.particles[lepton.mother1 - 1]
            top = event.particles[w.mother1 - 1]
            top_w, top_l = (top.e * p.e - top.px * p.px - top.py * p.py - top.pz * p.pz for p in (w, lepton))
            r = (lepton.m / w.m) ** 2
            expected.append((2 * top_l - (1 + r) * top_w) / (1 - r) / np.sqrt(top_w**2 - (top.m * w.m) ** 2))
    with pytest.warns(ReliabilityWarning, match="have no leptonic top decay"):
        events = read_events(path)
    assert events.true.shape == (64, 1)
    assert_allclose(events.true[:, 0], expected, atol=1e-6)


@pytest.mark.validation
def test_madgraph_without_w_decays(shared):
    with pytest.raises(ValueError, match=r"wbj\.lhe: .*W .*decayed"):
        read_events(shared / "outside/pylhe-testfile-madgraph-2.0.0-wbj.lhe")
