"""From four-vectors to decay angles.

Use `helicity_angles` on generated particles. For reconstructed events, first get the neutrino from `solve_neutrino`.
Both take four-vectors of the `vector` package in any coordinates, and compute in float64.
"""

from __future__ import annotations

from collections.abc import Sized

import numpy as np
import vector
from numpy.typing import ArrayLike

from .._checks import as_column, check_filled, check_radians, refuse
from .._typing import FloatArray
from .units import check_daughters, check_mass, check_particle, check_unit

#: The masses in GeV that the neutrino solver assumes by default.
SOLVER_M_W, SOLVER_M_TOP = 80.385, 172.5

_NEGLIGIBLE = 1e-10  # A momentum below this fraction of its energy has no direction.
_COORDINATES = {
    vector.AzimuthalXY: ("px", "py"),
    vector.AzimuthalRhoPhi: ("pt", "phi"),
    vector.LongitudinalZ: ("pz",),
    vector.LongitudinalTheta: ("theta",),
    vector.LongitudinalEta: ("eta",),
    vector.TemporalT: ("E",),
    vector.TemporalTau: ("mass",),
}


def helicity_angles(
    *,
    lepton: vector.Vector4D,
    neutrino: vector.Vector4D,
    b: vector.Vector4D,
    spectator: vector.Vector4D,
    n_angles: int = 3,
) -> FloatArray:
    """The angles (cos θ, cos θ*, φ*) or (φ, cos θ, cos θ*, φ*) of the decay t → W b → l ν b.

    In the top rest frame, z is along the W momentum q, y along s × q with s the spectator direction, and x = y × z.
    θ is the angle between s and q. θ* and φ* are those of the lepton in the W rest frame, reached from the top rest
    frame. The same definition serves tops and antitops.

    φ is the azimuth of the W around s in the top rest frame. It is 0 towards the incoming light quark, and π/2 along
    s × (that quark's direction). The quark is taken along the beam, on the spectator's side in the laboratory
    (arXiv:1903.11023, eq. 3.1).

    Parameters
    ----------
    lepton, neutrino, b, spectator
        Four-vectors in any one frame and unit: NumPy or awkward arrays of shape (events,), or single objects.
        For four angles that frame must be the laboratory, with the beams along z.
    n_angles
        3, or 4 to have φ as the first column.

    Returns
    -------
    angles
        Shape (events, n_angles), with the azimuths in [−π, π].

    Notes
    -----
    An angle that the event does not define is zero. So φ* = 0 if the spectator or the lepton lies along z;
    cos θ = 1 if the spectator or the W is at rest in the top frame; cos θ* = 1 if the W is at rest there or is
    massless; φ = 0 if the W or the quark lies along s, or the spectator has p_z = 0. Input that is no decay at all (an
    energy ≤ 0, a top without a rest frame, mixed units) is an error.

    Examples
    --------
    >>> helicity_angles(
    ...     lepton=vector.obj(px=0, py=40, pz=30, E=50),
    ...     neutrino=vector.obj(px=0, py=-40, pz=30, E=50),
    ...     b=vector.obj(px=0, py=0, pz=-60, E=60),
    ...     spectator=vector.obj(px=-80, py=0, pz=60, E=100),
    ... ).round(3)
    array([[0.6  , 0.   , 1.571]])
    """
    check_angle_count(n_angles)
    lepton, neutrino, b, spectator = _as_four_vectors(lepton=lepton, neutrino=neutrino, b=b, spectator=spectator)
    for name, particle in (("lepton", lepton), ("neutrino", neutrino), ("b", b), ("spectator", spectator)):
        check_particle(name, particle)
    check_daughters(lepton=lepton.E, neutrino=neutrino.E, b=b.E)
    w = lepton + neutrino
    top = w + b
    refuse(~(top.mass2 > 0), "lepton + neutrino + b must have a rest frame, got a squared mass <= 0")
    quark = incoming_quark(spectator, top) if n_angles == 4 else None
    w, lepton, spectator = (particle.boostCM_of_p4(top) for particle in (w, lepton, spectator))

    z = _direction(_momentum(w), w.E)
    s = _direction(_momentum(spectator), spectator.E)
    y = _direction(np.cross(s, z, axis=0), 1.0)
    l = _momentum(lepton)
    along, across = _dot(l, z), _norm(np.cross(l, z, axis=0))

    # The boost to the W frame is along z. Both components are multiplied by the W mass, to stay finite when it is 0.
    in_w_frame = np.stack([w.E * along - w.p * lepton.E, np.sqrt(np.maximum(w.mass2, 0)) * across])
    star = _direction(in_w_frame, w.E * lepton.E)

    cos_theta = np.where(s.any(axis=0) & z.any(axis=0), _dot(s, z), 1.0)
    cos_theta_star = np.where(star.any(axis=0) & z.any(axis=0), star[0], 1.0)
    phi_star = np.arctan2(_dot(l, y), _dot(l, np.cross(y, z, axis=0)))
    phi_star = np.where(y.any(axis=0) & (across > _NEGLIGIBLE * lepton.E), phi_star, 0.0)
    angles = [cos_theta.clip(-1, 1), cos_theta_star.clip(-1, 1), phi_star]
    if quark is not None:
        # Both normals are perpendicular to s, and the angle between them is that between their planes.
        normal = _direction(np.cross(s, _momentum(quark), axis=0), quark.E)
        phi = np.arctan2(_dot(np.cross(normal, y, axis=0), s), _dot(normal, y))
        angles.insert(0, np.where(normal.any(axis=0) & y.any(axis=0), phi, 0.0))
    return np.stack(angles, axis=1)


def incoming_quark(spectator: vector.MomentumNumpy4D, top: vector.MomentumNumpy4D) -> vector.MomentumNumpy4D:
    """The beam on the spectator's side, in the top rest frame, with an arbitrary energy. Zero if there is no side."""
    side, zero = np.sign(spectator.pz), np.zeros(len(spectator))
    return vector.array({"px": zero, "py": zero, "pz": side, "E": np.abs(side)}).boostCM_of_p4(top)


def check_angle_count(n_angles: object) -> None:
    if not isinstance(n_angles, int | np.integer) or n_angles not in (3, 4):
        raise ValueError(f"n_angles must be 3, or 4 to have phi before the others, got {n_angles!r}")


def solve_neutrino(
    *,
    lepton: vector.Vector4D,
    b: vector.Vector4D,
    met: ArrayLike,
    met_phi: ArrayLike,
    m_w: float = SOLVER_M_W,
    m_top: float = SOLVER_M_TOP,
) -> vector.MomentumNumpy4D:
    """The neutrino whose transverse momentum is the missing one, and which makes a W with the lepton.

    With the lepton mass neglected, the W mass gives a quadratic equation for the neutrino's p_z. Of two real roots, the
    one that brings the mass of lepton + neutrino + b nearer to `m_top` is taken. Of complex roots the real part is
    taken, and the missing momentum is left as it is.

    Parameters
    ----------
    lepton, b
        Four-vectors in the laboratory: NumPy or awkward arrays of shape (events,), or single objects.
    met, met_phi
        Size and azimuth (in radians) of the missing transverse momentum, shape (events,).
    m_w, m_top
        The masses, in the unit of the momenta. Momenta that are plainly in another unit are an error.

    Returns
    -------
    neutrino
        Massless four-vectors, shape (events,).
    """
    if not 0 < m_w < m_top < np.inf:
        raise ValueError(f"the masses must obey 0 < m_w < m_top in one unit, got m_w={m_w} and m_top={m_top}")
    lepton, b = _as_four_vectors(lepton=lepton, b=b)
    met, met_phi = as_column(met, "met"), as_column(met_phi, "met_phi")
    _check_lengths(lepton=lepton, met=met, met_phi=met_phi)
    check_filled(met, "met")
    check_filled(met_phi, "met_phi")
    check_radians(met_phi, "met_phi")
    refuse(met < 0, "met must be >= 0, got negative values")
    pt2 = lepton.pt2
    refuse(pt2 == 0, "lepton must have a transverse momentum, got pt = 0")
    check_unit(m_w, lepton=np.sqrt(pt2), b=b.pt, met=met)
    check_mass("lepton", lepton.mass, m_w)
    check_mass("b", b.mass, 5 * m_top)

    px, py = met * np.cos(met_phi), met * np.sin(met_phi)
    transverse = m_w**2 / 2 + lepton.px * px + lepton.py * py
    centre = transverse * lepton.pz / pt2
    half_gap = lepton.E * np.sqrt(np.maximum(transverse**2 - pt2 * met**2, 0)) / pt2

    def neutrino(pz: FloatArray) -> vector.MomentumNumpy4D:
        return vector.array({"px": px, "py": py, "pz": pz, "E": np.hypot(met, pz)})

    visible = lepton + b
    upper, lower = (np.abs((visible + neutrino(centre + gap)).mass - m_top) for gap in (half_gap, -half_gap))
    return neutrino(centre + np.where(upper < lower, half_gap, -half_gap))


def _as_four_vectors(**particles: object) -> list[vector.MomentumNumpy4D]:
    converted = {name: _as_four_vector(particle, name) for name, particle in particles.items()}
    _check_lengths(**converted)
    return list(converted.values())


def _as_four_vector(particle: object, name: str) -> vector.MomentumNumpy4D:
    """A Cartesian NumPy array of vectors. The stored coordinates become float64 before any arithmetic."""
    if not isinstance(particle, vector.Vector4D):
        raise TypeError(
            f"{name} must be a four-vector from vector.array, vector.zip or vector.obj, got {type(particle).__name__}"
        )
    columns = {}
    for part in (particle.azimuthal, particle.longitudinal, particle.temporal):
        keys = next(keys for system, keys in _COORDINATES.items() if isinstance(part, system))
        for key, values in zip(keys, part.elements, strict=True):
            columns[key] = as_column(values, f"{name}.{key}")
            check_filled(columns[key], f"{name}.{key}")
    cartesian = vector.array(columns).to_xyzt()
    refuse(~(cartesian.E > 0), f"{name} must have a positive energy, got E <= 0")
    return cartesian


def _check_lengths(**arrays: Sized) -> None:
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"all inputs must have the same number of events, got {lengths}")


def _momentum(particle: vector.MomentumNumpy4D) -> FloatArray:
    return np.stack([particle.px, particle.py, particle.pz])


def _dot(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->j", a, b)


def _norm(a: FloatArray) -> FloatArray:
    return np.sqrt(_dot(a, a))


def _direction(a: FloatArray, scale: FloatArray | float) -> FloatArray:
    """Unit vectors of shape (components, events), or zeros where the length is negligible beside `scale`."""
    length = _norm(a)
    return a / np.where(length > _NEGLIGIBLE * scale, length, np.inf)
