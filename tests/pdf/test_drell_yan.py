"""The coefficients A0 and A2 of Z → μμ, from events that CMS recorded.

The events are CMS Open Data of 2011, by way of cms-opendata-education/cms-jupyter-materials-english (CC BY 4.0).
"""

import numpy as np
import pytest
import vector
import zfit

import zfit_sphharm as sph

#: By bin of qT: the events, A0 and A2 of a likelihood that is normalised event by event over the cuts on the muons.
KNOWN = {
    (0, 10): (2475, (0.18, 0.08), (0.10, 0.09)),
    (10, 20): (1287, (0.42, 0.11), (0.20, 0.12)),
    (20, 35): (764, (0.34, 0.15), (0.23, 0.16)),
    (35, 55): (384, (0.39, 0.19), (0.24, 0.23)),
    (55, 120): (284, (0.71, 0.17), (-0.04, 0.33)),
}
M_MUON = 0.10566
#: Each Z is decayed once in each cell of a grid in (cos θ, φ).
CELLS = (20, 12)


def terms(cos, phi):
    sin = np.sqrt(1 - cos**2)
    a1_to_a4 = [2 * sin * cos * np.cos(phi), sin**2 * np.cos(2 * phi) / 2, sin * np.cos(phi), cos]
    return [1 + cos**2, (1 - 3 * cos**2) / 2, *a1_to_a4]


def weights(A0, A1, A2, A3, A4):
    return [1, A0, A1, A2, A3, A4]


def is_accepted(pt, eta):
    return (pt > 20) & (abs(eta) < 2.1)


@pytest.fixture(scope="module")
def selected(shared):
    """The Z bosons, and the angles of their negative muons in the Collins-Soper frame whose z follows the Z."""
    table = np.genfromtxt(shared / "outside" / "Zmumu_Run2011A.csv", delimiter=",", names=True)
    table = table[table["Q1"] != table["Q2"]]

    def muons(sign):
        own = {key: np.where(table["Q1"] == sign, table[f"{key}1"], table[f"{key}2"]) for key in ("pt", "eta", "phi")}
        return vector.array(own | {"mass": np.full(len(table), M_MUON)})

    minus, plus = muons(-1), muons(1)
    z = minus + plus
    kept = is_accepted(minus.pt, minus.eta) & is_accepted(plus.pt, plus.eta)
    kept &= (abs(z.mass - 91) < 10) & (abs(z.rapidity) < 1)
    at_rest = minus.rotateZ(-z.phi).boostZ(beta=-z.pz / z.energy).boostX(beta=-z.pt / np.hypot(z.mass, z.pt))
    side = np.sign(z.pz)
    return z[kept], np.column_stack([side * at_rest.costheta, side * at_rest.phi])[kept]


def decayed_again(z, rng):
    """Isotropic angles of shape (bosons, decays, 2), and whether both muons pass the cuts."""
    corners = np.indices(CELLS).reshape(2, -1).T
    angles = (2 * (corners + rng.random((len(z), *corners.shape))) / CELLS - 1) * [1, np.pi]
    mass, q_t, rapidity = (np.asarray(column)[:, None] for column in (z.mass, z.pt, abs(z.rapidity)))
    cos, phi = np.moveaxis(angles, -1, 0)
    passed = True
    for side in (1, -1):
        sin = side * np.sqrt(1 - cos**2)
        pt = np.hypot(q_t + np.hypot(mass, q_t) * sin * np.cos(phi), mass * sin * np.sin(phi)) / 2
        passed &= is_accepted(pt, rapidity + np.arcsinh(side * mass * cos / (2 * pt)))
    return angles, passed


@pytest.mark.validation
@pytest.mark.parametrize(("low", "high"), KNOWN)
def test_cms_events_give_the_coefficients_of_a_likelihood_normalised_event_by_event(selected, low, high):
    """The recorded Z bosons have passed the cuts, so each stands for 1/P produced ones, if P is its chance to pass.

    P depends a little on the coefficients, so the fit is done twice. Once they agree, both likelihoods have the same
    gradient. With l_max=2 the normalisation is exact, however sharp the edges of the acceptance are.
    """
    n_events, *known = KNOWN[low, high]
    z, data = (part[(low < selected[0].pt) & (selected[0].pt < high)] for part in selected)
    assert len(data) == n_events

    angles, passed = decayed_again(z, np.random.default_rng(0))
    true, params = angles.reshape(-1, 2), [zfit.Parameter(f"A{i}", 0.0, -2, 2) for i in range(5)]
    decay = sph.AngularPDF(["cos_theta", "phi"], terms, weights, params)
    for _ in range(2):
        chance = (decay.pdf(true).numpy().reshape(passed.shape) * passed).mean(axis=1) * 4 * np.pi
        options = {"weights": np.repeat(1 / chance, passed.shape[1]), "generator": {(0, 0): 1}}
        response = sph.DetectorResponse.fit(true, true, passed.ravel(), l_max=2, carrier_l_max=4, **options)
        result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(sph.DetectorFoldedPDF(decay, response=response), data))

    found = sph.uncertainties(result)
    for name, (value, error) in zip(("A0", "A2"), known, strict=True):
        ours, deviation = found[name], (found[name]["value"] - value) / error
        print(f"qT {low} to {high}: {name} = {ours['value']:.3f} ± {ours['error']:.3f}, {deviation:+.2f} sigma")
        assert abs(deviation) < 0.35
        assert ours["error"] == pytest.approx(error, rel=0.15)
