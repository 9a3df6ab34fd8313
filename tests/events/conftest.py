import awkward as ak
import numpy as np
import pytest
import uproot
import vector

from zfit_sphharm import helicity_angles, solve_neutrino
from zfit_sphharm.simulator.flat import simulate_signal


@pytest.fixture
def write_trees(tmp_path):
    """Writes a ROOT file of trees, each given as a mapping of columns, and of histograms."""

    def write(name="sample.root", **contents):
        with uproot.recreate(tmp_path / name) as file:
            for key, columns in contents.items():
                if isinstance(columns, tuple):
                    file[key] = columns
                    continue
                tree = file.mktree(key, {branch: ak.Array(values).type.content for branch, values in columns.items()})
                if len(next(iter(columns.values()))):
                    tree.extend(columns)
        return tmp_path / name

    return write


@pytest.fixture(scope="session")
def by_hand():
    """The reconstructed angles of objects that a test has selected itself."""

    def angles(lepton, b, spectator, met, met_phi, **masses):
        neutrino = solve_neutrino(lepton=lepton, b=b, met=met, met_phi=met_phi, **masses)
        return helicity_angles(lepton=lepton, neutrino=neutrino, b=b, spectator=spectator)

    return angles


class Sample:
    """Simulated events with the standard branches in float64, and their angles."""

    def __init__(self, n_events, by_hand):
        columns = simulate_signal(n_events, seed=2)
        self.passed = columns.pop("passed")
        del columns["weight"], columns["lep_charge"]
        self.truth = {name: values.astype(float) for name, values in columns.items() if name.startswith("true_")}
        self.data = {name: columns[name][self.passed].astype(float) for name in columns if name not in self.truth}
        self.n_events, self.n_passed = n_events, self.passed.sum()
        partons = {"lepton": "true_lep", "neutrino": "true_nu", "b": "true_b", "spectator": "true_spec"}
        self.true = helicity_angles(**{role: self.particle(name) for role, name in partons.items()})
        self.visible = [*map(self.particle, ("lep", "bjet", "specjet")), self.data["met"], self.data["met_phi"]]
        self.reco = by_hand(*self.visible)

    def particle(self, name):
        columns = self.truth | self.data
        return vector.array({key: columns[f"{name}_{key}"] for key in ("pt", "eta", "phi", "mass")})

    def without(self, *prefixes):
        return {name: values for name, values in self.data.items() if not name.startswith(prefixes)}

    def flat(self):
        """One tree with the truth, the flag, and -999 in the events that fail."""
        filled = {name: np.full(self.n_events, -999.0) for name in self.data}
        for name, values in filled.items():
            values[self.passed] = self.data[name]
        return self.truth | filled | {"passed": self.passed}


@pytest.fixture(scope="session")
def sample(by_hand):
    return Sample(400, by_hand)
