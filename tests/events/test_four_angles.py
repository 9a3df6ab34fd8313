import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from zfit_sphharm import ReliabilityWarning, helicity_angles, read_events, solve_neutrino
from zfit_sphharm._checks import FOUR_ANGLES
from zfit_sphharm.analysis.plan import Source
from zfit_sphharm.analysis.reading import check_angles
from zfit_sphharm.events import OptionError, SampleReader, check_events
from zfit_sphharm.top.rate import terms, weights_from_fractions

ANGLES = np.random.default_rng(1).uniform(-1, 1, (300, 4)) * [np.pi, 1, 1, np.pi]
STORED = dict(zip(FOUR_ANGLES, ANGLES.T, strict=True))


def test_from_four_vectors(write_trees, sample):
    path = write_trees(events=sample.flat() | {"phi": np.zeros(sample.n_events)})
    lepton, b, spectator, met, met_phi = sample.visible
    neutrino = solve_neutrino(lepton=lepton, b=b, met=met, met_phi=met_phi)
    reco = helicity_angles(lepton=lepton, neutrino=neutrino, b=b, spectator=spectator, n_angles=4)
    for events in (read_events(path, n_angles=4, step_size=90), SampleReader(path, n_angles=4).read()):
        assert_allclose(events.reco, reco, atol=1e-10)
        assert_allclose(events.true[:, 1:], sample.true, atol=1e-10)


def test_stored_phi_is_read_only_on_request(write_trees):
    path = write_trees(
        events=STORED | {"azimuth": ANGLES[:, 0] % (2 * np.pi)} | {f"true_{k}": STORED[k] for k in STORED}
    )
    assert_allclose(read_events(path, branches={"phi": "absent"}).reco, ANGLES[:, 1:])
    events = read_events(path, branches={"phi": "azimuth"}, n_angles=4)
    assert_allclose(events.reco, ANGLES)
    assert_allclose(events.true, ANGLES)
    with pytest.warns(ReliabilityWarning, match="phi has the opposite sign"):
        read_events(path, branches={"phi": "-phi"}, n_angles=4)


@pytest.mark.parametrize(("n_stored", "missing"), [(3, "phi"), (2, "cos_theta")])
def test_too_few_stored_angles(write_trees, n_stored, missing):
    path = write_trees(events={name: STORED[name] for name in FOUR_ANGLES[-n_stored:]})
    with pytest.raises(OptionError, match="four angles need phi, but there is no branch 'phi'"):
        check_events(path, n_angles=4)
    with pytest.raises(ValueError, match=f": {missing} is not stored, so the fit needs --angles {n_stored}"):
        check_angles(read_events(path), Source((str(path),), {}, {}), 4)


@pytest.mark.parametrize("n_angles", [2, 5, 4.0, "4"])
def test_other_numbers_of_angles(n_angles):
    with pytest.raises(OptionError, match="n_angles must be 3, or 4"):
        read_events("absent.root", n_angles=n_angles)


@pytest.mark.validation
@pytest.mark.parametrize(("name", "expected"), [("top", (0.042, -0.012, 0.988)), ("antitop", (0.146, -0.031, 0.951))])
def test_sherpa_has_the_polarisation_of_the_reference_fit(shared, name, expected):
    charges = {"top": "lep_charge > 0", "antitop": "lep_charge < 0"}
    path = shared / "samples/sherpa_tchannel.root"
    events = read_events(path, n_angles=4, regions=charges, truth={"regions": charges}).regions[name]
    values = terms(events.true)

    def loss(x):
        density = weights_from_fractions(x[0], 0.0, 0.0, 0.0, x[1], tuple(x[2:])) @ values
        return -np.average(np.log(np.maximum(density, 1e-300)), weights=events.weights)

    fit = minimize(
        loss, [0.3, 0.05, 0.05, 0.05, 0.8], method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-9, "maxfev": 5000}
    )
    assert fit.success
    assert_allclose(fit.x[2:], expected, atol=0.002)
