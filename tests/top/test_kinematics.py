import awkward as ak
import numpy as np
import pytest
import vector
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from zfit_sphharm import helicity_angles, solve_neutrino

M_TOP, M_W = 172.5, 80.385
ANGLES = np.random.default_rng(1).uniform(-1, 1, (200, 3)) * [1, 1, np.pi]


def boost(p, rapidity):
    """Rows (px, py, pz, E), boosted along z."""
    cosh, sinh = np.cosh(rapidity), np.sinh(rapidity)
    return p @ np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, cosh, sinh], [0, 0, sinh, cosh]])


def rotate(p, rotation):
    return np.c_[Rotation.from_rotvec(rotation).apply(p[:, :3]), p[:, 3]]


def event(angles, first=(0.3, 1, 0), rapidity=0.8, second=(1, -0.5, 2)):
    """A decay written down in the axes that define the angles, then rotated, boosted and rotated again."""
    cos, cos_star, phi = np.atleast_2d(angles).T
    sin_star, one = np.sqrt(1 - cos_star**2), np.ones_like(cos)
    direction = np.c_[sin_star * np.cos(phi), sin_star * np.sin(phi), cos_star]
    k = (M_TOP**2 - M_W**2) / (2 * M_TOP)
    particles = {
        "lepton": boost(M_W / 2 * np.c_[direction, one], np.arcsinh(k / M_W)),
        "neutrino": boost(M_W / 2 * np.c_[-direction, one], np.arcsinh(k / M_W)),
        "b": np.outer(one, [0, 0, -k, k]),
        "spectator": 90 * np.c_[-np.sqrt(1 - cos**2), 0 * one, cos, one],
    }
    moved = {name: rotate(boost(rotate(p, first), rapidity), second) for name, p in particles.items()}
    return {name: vector.array(dict(zip(("px", "py", "pz", "E"), p.T, strict=True))) for name, p in moved.items()}


def visible(particles):
    neutrino = particles["neutrino"]
    return {"lepton": particles["lepton"], "b": particles["b"], "met": neutrino.pt, "met_phi": neutrino.phi}


rotations = st.tuples(*[st.floats(-3, 3)] * 3)


@given(rotations, st.floats(-4, 4), rotations)
def test_angles_are_those_of_the_definition_in_every_frame(first, rapidity, second):
    assert_allclose(helicity_angles(**event(ANGLES, first, rapidity, second)), ANGLES, rtol=0, atol=1e-9)


@given(st.floats(1e-3, 1e6))
def test_angles_do_not_depend_on_the_unit(scale):
    scaled = {name: particle * scale for name, particle in event(ANGLES).items()}
    assert_allclose(helicity_angles(**scaled), ANGLES, rtol=0, atol=1e-11)


@pytest.mark.parametrize("backend", [vector.array, vector.zip])
@pytest.mark.parametrize("keys", [("px", "py", "pz", "E"), ("pt", "eta", "phi", "mass"), ("pt", "theta", "phi", "E")])
def test_float32_is_computed_in_float64(backend, keys):
    def convert(build, dtype):
        return {
            name: build({key: getattr(particle, key).astype(np.float32).astype(dtype) for key in keys})
            for name, particle in event(ANGLES).items()
        }

    angles = helicity_angles(**convert(backend, np.float32))
    assert_array_equal(angles, helicity_angles(**convert(vector.array, np.float64)), strict=True)
    assert_allclose(angles, ANGLES, rtol=0, atol=1e-4)


def test_single_objects():
    particles = {name: particle[0] for name, particle in event(ANGLES).items()}
    assert_allclose(helicity_angles(**particles), ANGLES[:1], rtol=0, atol=1e-12)
    assert_allclose(solve_neutrino(**visible(particles)).pz, [particles["neutrino"].pz])


@pytest.mark.parametrize("cosines", [(1, 0.3), (-1, 0.3), (0.3, 1), (0.3, -1), (1, -1)])
def test_undefined_azimuth_is_zero(cosines):
    assert_allclose(helicity_angles(**event([*cosines, 2.0])), [[*cosines, 0]], rtol=0, atol=1e-12)


def test_massless_w_and_w_at_rest():
    forward, backward = vector.obj(px=0, py=0, pz=30, E=30), vector.obj(px=0, py=0, pz=-30, E=30)
    spectator, at_rest = vector.obj(px=40, py=0, pz=30, E=50), vector.obj(px=0, py=0, pz=0, E=5)
    massless = helicity_angles(lepton=forward, neutrino=forward, b=backward * 2, spectator=spectator)
    assert_allclose(massless, [[0.6, 1, 0]])
    assert_allclose(helicity_angles(lepton=forward, neutrino=backward, b=at_rest, spectator=spectator), [[1, 1, 0]])
    with pytest.raises(ValueError, match="must have a rest frame"):
        helicity_angles(lepton=forward, neutrino=forward, b=forward, spectator=spectator)


def test_bad_particles():
    particles = event(ANGLES)
    with pytest.raises(TypeError, match="b must be a four-vector"):
        helicity_angles(**particles | {"b": np.ones((200, 4))})
    with pytest.raises(ValueError, match=r"same number of events.*'b': 5"):
        helicity_angles(**particles | {"b": particles["b"][:5]})
    with pytest.raises(ValueError, match="b must have a positive energy"):
        helicity_angles(**particles | {"b": particles["b"] * 0})
    jets = vector.zip(dict.fromkeys(("pt", "eta", "phi", "mass"), ak.Array([[1.0, 2.0]] * 200)))
    with pytest.raises(ValueError, match=r"b\.pt must hold one number per event"):
        helicity_angles(**particles | {"b": jets})
    particles["b"]["x"][7] = np.nan
    with pytest.raises(ValueError, match=r"b\.px must be finite.* 1 of 200 events, first in row 7"):
        helicity_angles(**particles)


@given(st.floats(-2, 2), rotations)
def test_solver_recovers_an_on_shell_neutrino(rapidity, rotation):
    particles = event(ANGLES, rapidity=rapidity, second=rotation)
    # Near a double root, rounding errors grow to their square root.
    assert_allclose(solve_neutrino(**visible(particles)).pz, particles["neutrino"].pz, rtol=0, atol=1e-3)


def test_solver_agrees_with_the_roots_of_the_polynomial():
    inputs = visible(event(ANGLES))
    inputs["met"] = inputs["met"] * 1.5
    expected, n_complex = [], 0
    for lepton, b, met, phi in zip(*inputs.values(), strict=True):
        pz = np.polynomial.Polynomial([0, 1])
        product = M_W**2 / 2 + lepton.pt * met * np.cos(lepton.phi - phi) + lepton.pz * pz
        roots = (lepton.E**2 * (met**2 + pz**2) - product**2).roots()
        n_complex += np.iscomplex(roots).any()
        masses = np.array([(lepton + b + vector.obj(pt=met, phi=phi, pz=z, mass=0)).mass for z in roots.real])
        expected.append(roots.real[np.abs(masses - M_TOP).argmin()])
    assert 20 < n_complex < 180

    neutrino = solve_neutrino(**inputs)
    assert_allclose(neutrino.pz, expected, rtol=1e-8)
    assert_allclose(neutrino.pt, inputs["met"])
    assert_allclose(neutrino.E, neutrino.p)


def test_solver_in_mev():
    particles = {name: particle * 1000 for name, particle in event(ANGLES).items()}
    masses = {"m_w": 1000 * M_W, "m_top": 1000 * M_TOP}
    assert_allclose(solve_neutrino(**visible(particles), **masses).pz, particles["neutrino"].pz, rtol=1e-7)
    with pytest.raises(ValueError, match="look like MeV"):
        solve_neutrino(**visible(particles))
    with pytest.raises(ValueError, match="look like GeV"):
        solve_neutrino(**visible(event(ANGLES)), **masses)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"met": np.full(200, 4e4)}, "met must be in the unit of m_w"),
        ({"met": np.full(200, -999.0)}, "met must be finite and filled"),
        ({"met": np.full(200, -1.0)}, "met must be >= 0"),
        ({"met": np.ones(3)}, "same number of events"),
        ({"met_phi": np.full(200, 90.0)}, "met_phi must be in radians"),
        ({"m_w": 80385}, "m_w < m_top"),
    ],
)
def test_bad_solver_input(change, message):
    with pytest.raises(ValueError, match=message):
        solve_neutrino(**visible(event(ANGLES)) | change)


def as_rows(particles):
    return {name: np.c_[p.px, p.py, p.pz, p.E] for name, p in particles.items()}


def as_vectors(rows):
    return {name: vector.array(dict(zip(("px", "py", "pz", "E"), p.T, strict=True))) for name, p in rows.items()}


def test_phi_is_that_of_explicit_boosts_and_axes():
    particles = event(ANGLES)
    rows = as_rows(particles)
    top = rows["lepton"] + rows["neutrino"] + rows["b"]

    def in_top_frame(p):
        along = np.sum(p[:, :3] * top[:, :3], axis=1) / (top[:, 3] + M_TOP)
        return p[:, :3] + top[:, :3] * ((along - p[:, 3]) / M_TOP)[:, None]

    is_forward = rows["spectator"][:, 2:3] > 0
    assert 0 < is_forward.sum() < len(ANGLES)
    z, quark = in_top_frame(rows["spectator"]), in_top_frame(np.where(is_forward, [0, 0, 1, 1], [0, 0, -1, 1]))
    y = np.cross(z, quark)
    x = np.cross(y, z) / np.linalg.norm(z, axis=1, keepdims=True)
    w = -in_top_frame(rows["b"])
    phi = np.arctan2(np.sum(w * y, axis=1), np.sum(w * x, axis=1))
    assert_allclose(helicity_angles(**particles, n_angles=4), np.c_[phi, ANGLES], rtol=0, atol=1e-9)


@given(rotations, st.floats(-3, 3), st.floats(-2, 2))
def test_phi_is_invariant_about_and_along_the_beam(orientation, turn, rapidity):
    before = as_rows(event(ANGLES, second=orientation))
    after = {name: boost(rotate(p, (0, 0, turn)), rapidity) for name, p in before.items()}
    same_side = before["spectator"][:, 2] * after["spectator"][:, 2] > 1e-6
    first, second = (np.exp(1j * helicity_angles(**as_vectors(each), n_angles=4)[:, 0]) for each in (before, after))
    assert_allclose(second[same_side], first[same_side], rtol=0, atol=1e-7)


@pytest.mark.parametrize("spectator", [(0, 0, 50, 50), (30, 40, 0, 50), (0, -30, -40, 50)])
def test_an_undefined_phi_is_zero(spectator):
    """The top is at rest, and the spectator lies along the beam, across it, and along the W."""
    rows = {"lepton": (40, -18, -24, 50), "neutrino": (-40, -18, -24, 50), "b": (0, 36, 48, 60), "spectator": spectator}
    particles = as_vectors({name: np.array([p], float) for name, p in rows.items()})
    assert helicity_angles(**particles, n_angles=4)[0, 0] == 0


@pytest.mark.parametrize("n_angles", [2, 5, 4.0, None])
def test_other_numbers_of_angles(n_angles):
    with pytest.raises(ValueError, match="n_angles must be 3, or 4"):
        helicity_angles(**event(ANGLES), n_angles=n_angles)
