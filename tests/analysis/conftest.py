import copy

import pytest
import uproot
import yaml

from zfit_sphharm.analysis.demo import write_full
from zfit_sphharm.simulator.trees import write_trees


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    """The demo's configuration, beside small ntuples."""
    return write_full(str(tmp_path_factory.mktemp("ntuples")), seed=1, events=5000, angles=2)


@pytest.fixture(scope="session")
def make_config(template):
    """Builds the same as a mapping with absolute paths, and without its systematics and intervals."""
    content = yaml.safe_load(template.read_text("utf-8"))
    del content["systematics"], content["intervals"]
    for section in (content["data"], *content["samples"].values()):
        section["files"] = str(template.parent / section["files"])
    return lambda: copy.deepcopy(content)


@pytest.fixture
def config(make_config):
    return make_config()


@pytest.fixture(scope="session")
def without_some_truth(template):
    """The signal's file, with every twentieth event missing from the truth tree."""
    with uproot.open(template.parent / "samples" / "tchannel.root") as file:
        trees = {
            name: file[name].arrays(filter_name="/^(?!njet$)/", how=dict) for name in ("reco", "truth", "sumWeights")
        }
    trees["truth"] = {key: values[trees["truth"]["eventNumber"] % 20 != 0] for key, values in trees["truth"].items()}
    return write_trees(template.with_name("unmatched.root"), **trees)
