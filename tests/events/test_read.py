import subprocess
import sys

import awkward as ak
import numpy as np
import pytest
import uproot
import vector
from numpy.testing import assert_allclose, assert_array_equal

from zfit_sphharm import ReliabilityWarning, helicity_angles, read_events, solve_neutrino
from zfit_sphharm.simulator.flat import simulate_signal

N = 300
SIGNAL = simulate_signal(N, seed=1) | {"weight": np.linspace(-0.5, 2, N)}
PASSED = SIGNAL["passed"]
POLAR = ("pt", "eta", "phi", "mass")
RECO_NAMES = [f"{name}_{key}" for name in ("lep", "bjet", "specjet") for key in POLAR] + ["met", "met_phi"]
DATA = {name: SIGNAL[name][PASSED] for name in RECO_NAMES}


def particle(branches, name):
    return vector.array({key: branches[f"{name}_{key}"].astype(float) for key in POLAR})


def expected_angles():
    lepton, neutrino, b, spectator = (particle(SIGNAL, f"true_{name}") for name in ("lep", "nu", "b", "spec"))
    true = helicity_angles(lepton=lepton, neutrino=neutrino, b=b, spectator=spectator)
    lepton, b, spectator = (particle(DATA, name) for name in ("lep", "bjet", "specjet"))
    neutrino = solve_neutrino(lepton=lepton, b=b, met=DATA["met"], met_phi=DATA["met_phi"])
    return true, helicity_angles(lepton=lepton, neutrino=neutrino, b=b, spectator=spectator)


TRUE, RECO = expected_angles()


def add_tree(file, name, branches):
    types = {key: v.type.content if isinstance(v, ak.Array) else v.dtype for key, v in branches.items()}
    tree = file.mktree(name, types)
    if len(next(iter(branches.values()))):
        tree.extend(branches)


@pytest.fixture
def write(tmp_path):
    def write(branches, name="sample.root", tree="events"):
        with (tmp_path / name).open("w+b") as stream, uproot.recreate(stream) as file:
            add_tree(file, tree, branches)
        return tmp_path / name

    return write


def rows(branches, selection):
    return {name: values[selection] for name, values in branches.items()}


def without(branches, *prefixes):
    return {name: values for name, values in branches.items() if not name.startswith(prefixes)}


def renamed(branches, old, new):
    return {new + name[len(old) :] if name.startswith(old) else name: values for name, values in branches.items()}


def assert_is_signal(events, atol=1e-10):
    assert_allclose(events.true, TRUE, rtol=0, atol=atol)
    assert_allclose(events.reco, RECO, rtol=0, atol=atol)
    assert_array_equal(events.passed, PASSED, strict=True)
    assert_array_equal(events.weights, SIGNAL["weight"])
    assert_array_equal(events.reco_weights, SIGNAL["weight"][PASSED])


def assert_refused(path, message, error=ValueError, **options):
    with pytest.raises(error, match=message) as caught:
        read_events(path, **options)
    assert str(path) in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("step_size", [64, N, 10**6])
def test_chunks_do_not_matter(write, step_size):
    path = write(SIGNAL)
    events = read_events(path, step_size=step_size)
    assert_is_signal(events)
    assert events.files == (f"{path}:events",)


def test_data_and_truth_only_files(write):
    data = read_events(write(DATA))
    assert data.true is None
    assert data.passed.all()
    assert_array_equal(data.reco_weights, np.ones(len(RECO)))
    assert_refused(write(DATA), "no branch 'true_lep_pt'", truth=True)
    assert read_events(write(SIGNAL), truth=False).true is None
    assert read_events(write(without(SIGNAL, *RECO_NAMES))).reco is None
    assert_refused(write(without(SIGNAL, "true_nu")), "no branch 'true_nu_pt'")


def test_rntuple(tmp_path):
    with uproot.recreate(tmp_path / "ntuple.root") as file:
        file.mkrntuple("events", SIGNAL | {"met": ak.unflatten(SIGNAL["met"], 1)})
    assert_is_signal(read_events(tmp_path / "ntuple.root", step_size=128))


def test_tree_in_a_directory(write):
    path = write(SIGNAL, tree="nominal/tops")
    for events in (read_events(path), read_events(f"{path}:nominal/tops"), read_events(path, tree="nominal/tops")):
        assert_is_signal(events)
        assert events.files == (f"{path}:nominal/tops",)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a colon in a file name")
def test_odd_file_names(write):
    for name in ("12:30 [a].root", "sample.root.1", "sample"):
        assert_is_signal(read_events(write(SIGNAL, name)))
        assert_is_signal(read_events(f"{write(SIGNAL, name)}:events"))


def test_several_files_of_which_some_give_nothing(write, tmp_path):
    cut = PASSED.argmin()
    pieces = [slice(cut), slice(cut, cut + 1), slice(0), slice(cut + 1, None)]
    paths = [write(rows(SIGNAL, piece), f"part{i}.root") for i, piece in enumerate(pieces)]
    for files in (paths, tmp_path / "part*.root", f"{tmp_path}/part?.root:events"):
        assert_is_signal(read_events(files))
    with pytest.raises(ValueError, match=r"part3\.root:events: each tree must be given once"):
        read_events([*paths, tmp_path / "*3.root"])


def test_files_that_do_not_belong_together(write):
    signal = write(SIGNAL, "signal.root")
    with pytest.raises(ValueError, match=r"data\.root:events: all files must give the same true angles"):
        read_events([signal, write(DATA, "data.root")])
    with pytest.warns(ReliabilityWarning, match="other files have a weight branch"):
        read_events([signal, write(without(SIGNAL, "weight"))])


def test_cycles_and_several_trees(tmp_path):
    path = tmp_path / "cycles.root"
    with uproot.recreate(path) as file:
        add_tree(file, "events", rows(SIGNAL, slice(200)))
        add_tree(file, "events", SIGNAL)
        file["note"] = "not a tree"
    assert_is_signal(read_events(path))
    assert len(read_events(f"{path}:events;1").passed) == 200
    assert_refused(path, "got 'events;7'", tree="events;7")
    assert_refused(path, "must be one of events, got 'note'", tree="note")
    with uproot.update(path) as file:
        add_tree(file, "other", DATA)
    assert_refused(path, r"several trees \(events, other\)")


def test_jagged_branches(write):
    jagged = {name: ak.unflatten(values, PASSED.astype(int)) for name, values in DATA.items()}
    assert_is_signal(read_events(write(SIGNAL | jagged), step_size=128))

    row = np.flatnonzero(PASSED)[-1]
    for count, message in ((2, "one value per event, got several"), (0, "finite and filled")):
        counts = np.where(PASSED, 1, 3)
        counts[row] = count
        path = write(SIGNAL | {"bjet_pt": ak.unflatten(np.full(counts.sum(), 50.0), counts)})
        assert_refused(path, f"bjet_pt must .*{message}.* first in row {row}", step_size=128)


def test_one_mapping_serves_simulation_and_data(write):
    def rename(branches):
        for old, new in (("lep_", "muon_"), ("muon_mass", "mu_m"), ("met", "MET"), ("passed", "sel"), ("weight", "w")):
            branches = renamed(branches, old, new)
        return renamed(branches, "true_b_", "GenB.")

    mapping = {"lep": "muon", "lep_mass": "mu_m", "true_b": "GenB.", "met": "MET", "passed": "sel", "weight": "w"}
    assert_is_signal(read_events(write(rename(SIGNAL)), branches=mapping))
    assert_allclose(read_events(write(rename(DATA)), branches=mapping).reco, RECO)
    for key in ("passed", "weight"):
        assert_refused(write(rename(SIGNAL)), "no branch 'typo'", branches=mapping | {key: "typo"})


@pytest.mark.parametrize("keys", [("px", "py", "pz", "E"), ("pt", "eta", "phi", "E"), ("px", "py", "pz", "mass")])
def test_other_coordinates(write, keys):
    branches = without(DATA, "bjet", "met") | {f"bjet_{key}": getattr(particle(DATA, "bjet"), key) for key in keys}
    met = vector.array({"pt": DATA["met"].astype(float), "phi": DATA["met_phi"].astype(float)})
    path = write(branches | {"ex": met.px, "ey": met.py})
    assert_allclose(read_events(path, branches={"met_px": "ex", "met_py": "ey"}).reco, RECO, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("size", "azimuth"), [("MET_pt", "MET_phi"), ("MET", "MET_phi"), ("met_met", "met_phi")])
def test_met_phi_follows_met(write, size, azimuth):
    path = write(without(DATA, "met") | {size: DATA["met"], azimuth: DATA["met_phi"]})
    assert_allclose(read_events(path, branches={"met": size}).reco, RECO)


def test_stored_angles(write):
    reco = np.full((N, 3), -999.0)
    reco[PASSED] = RECO
    reco[PASSED, 2] %= 2 * np.pi
    names = ["cos_theta", "cos_theta_star", "phi_star"]
    stored = dict(zip(names + [f"true_{name}" for name in names], [*reco.T, *TRUE.T], strict=True))
    stored |= {"passed": PASSED, "weight": SIGNAL["weight"]}
    assert_is_signal(read_events(write(stored)))

    two = {"c": RECO[:, 1], "p": RECO[:, 2]}
    mapping = {"cos_theta_star": "c", "phi_star": "p"}
    assert_array_equal(read_events(write(DATA | two), branches=mapping).reco, RECO[:, 1:])
    assert_refused(write(two), "no branch 'ct'", branches=mapping | {"cos_theta": "ct"})
    assert_refused(write(two | {"c": np.arccos(RECO[:, 1])}), r"\(c, p\).*theta given", branches=mapping)
    assert_allclose(read_events(write(DATA | {"cos_theta_star": two["c"], "phi_star": -two["p"]})).reco, RECO)


def test_missing_branch_lists_the_nearest(write):
    assert_refused(write(renamed(DATA, "bjet_pt", "BJet_PT")), "no branch 'bjet_pt'; the nearest names are BJet_PT")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"branches": {"lepp": "muon"}}, "got 'lepp'; the nearest names are lep"),
        ({"branches": {"muon": "lep"}}, "the standard name goes first"),
        ({"unit": "TeV"}, "unit must be"),
        ({"step_size": 0}, "step_size must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        read_events("unread.root", **options)


@pytest.mark.parametrize("name", ["Weight", "eventWeight", "evt_wgt"])
def test_unused_weight_is_noticed(write, name):
    path = write(renamed(SIGNAL, "weight", name))
    with pytest.warns(ReliabilityWarning, match=f"all weights are 1.*{name}"):
        read_events(path)
    assert_is_signal(read_events(path, weight=name))
    assert_array_equal(read_events(path, weight=False).weights, np.ones(N))
    assert_refused(path, f"no branch 'weight'; the nearest names are {name}", weight="weight")


def test_unused_flag_is_noticed(write):
    with pytest.warns(ReliabilityWarning, match="all events count as passing.*Passed"):
        read_events(write(DATA | {"Passed": np.ones(len(RECO), bool)}))


@pytest.mark.parametrize("dtype", [np.int32, np.float32])
def test_flag_types(write, dtype):
    assert_is_signal(read_events(write(SIGNAL | {"passed": PASSED.astype(dtype)})))


@pytest.mark.parametrize("filler", [-999, np.nan])
def test_unfilled_values_count_only_in_passing_events(write, filler):
    branches = SIGNAL | {name: np.where(PASSED, SIGNAL[name], filler) for name in RECO_NAMES}
    assert_is_signal(read_events(write(branches)))
    bad = np.flatnonzero(PASSED)[[40, -1]]
    branches["met"][bad] = filler
    assert_refused(write(branches), f"met must .* 2 of {PASSED.sum()} events, first in row {bad[0]}", step_size=64)


def test_mev(write):
    momenta = [name for name in SIGNAL if name.endswith(("_pt", "_mass", "met"))]
    path = write(SIGNAL | {name: 1000 * SIGNAL[name].astype(float) for name in momenta})
    assert_is_signal(read_events(path, unit="MeV"))
    assert_refused(path, "look like MeV")
    assert_refused(write(SIGNAL), "look like GeV", unit="MeV")


@pytest.mark.parametrize(
    ("branches", "message"),
    [
        (rows(SIGNAL, slice(0)), "at least one event, got none"),
        (rows(SIGNAL, ~PASSED), "no passing event"),
        (SIGNAL | {"passed": 2 * PASSED}, "passed must be true/false"),
        (SIGNAL | {"weight": -np.ones(N)}, "positive sum"),
        (SIGNAL | {"weight": np.where(PASSED, 1, np.nan)}, "weight must be filled"),
        (DATA | {"lep_phi": np.degrees(DATA["lep_phi"])}, "lep_phi must be in radians"),
        (DATA | {"lep_pt": -DATA["lep_pt"]}, "lep_pt must be >= 0"),
    ],
)
def test_unusable_content(write, branches, message):
    assert_refused(write(branches), message)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda _: b"", "an empty file"),
        (lambda _: b"pt,eta\n1,2\n", "another format"),
        (lambda content: content[:20], "truncated"),
        (lambda content: content[: len(content) // 2], "truncated"),
        (lambda content: content[:-20_000] + bytes(20_000), "damaged"),
    ],
)
def test_unreadable_file(write, damage, message):
    path = write(SIGNAL)
    path.write_bytes(damage(path.read_bytes()))
    assert_refused(path, message, OSError)


def test_no_file_or_no_tree(tmp_path):
    assert_refused(tmp_path / "absent*.root", "no such file", FileNotFoundError)
    assert_refused(tmp_path, "got a folder", OSError)
    uproot.recreate(tmp_path / "bare.root").close()
    assert_refused(tmp_path / "bare.root", "must hold a TTree or an RNTuple")
    with pytest.raises(ValueError, match="at least one file"):
        read_events([])


def test_progress(write, capsys):
    read_events(write(SIGNAL), progress=True)
    assert "100%" in capsys.readouterr().err


def test_reading_needs_no_tensorflow(write):
    code = "import sys, zfit_sphharm; zfit_sphharm.read_events(sys.argv[1]); assert 'tensorflow' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, write(SIGNAL)], check=True)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("name", "n_passed", "moments"),
    [
        ("signal_mc", 108_196, [0.3487, 0.6925, 0.3057, 0.0018]),
        ("sherpa_tchannel", 20_000, [0.3787, 0.6859, 0.3032, 0.0109]),
    ],
)
def test_truth_moments_of_the_reference_samples(shared, name, n_passed, moments):
    events = read_events(shared / "samples" / f"{name}.root")
    cos, cos_star, phi = events.true.T
    f0 = 2 - 5 * np.mean(cos_star**2)
    measured = [3 * cos.mean(), f0, (1 - f0) / 2 - cos_star.mean(), (1 - f0) / 2 + cos_star.mean()]
    assert_allclose(measured, moments, rtol=0, atol=5e-5)
    assert np.cos(phi).mean() < 0
    assert events.passed.sum() == n_passed
