"""zfit spaces and data sets of angles."""

from __future__ import annotations

from collections.abc import Iterable
from typing import cast

import numpy as np
import zfit

from .._checks import FOUR_ANGLES, as_angles, as_weights, column_names, own_weights, warn
from .._plausible import doubt_angles, doubt_order
from .._typing import Angles, FloatArray, Table, Weights
from ..harmonics.basis import AXES, POLAR
from ..positive.sample import observed_columns
from .aliases import Obs

_NAMES = {1: FOUR_ANGLES[2:3], 2: FOUR_ANGLES[2:], 3: FOUR_ANGLES[1:], 4: FOUR_ANGLES}
_LABELS = dict(zip(FOUR_ANGLES, (r"$\phi$", r"$\cos\theta$", r"$\cos\theta^*$", r"$\phi^*$"), strict=True))
_ROUNDING = 1e-6


def angular_space(n_angles: int = 2) -> zfit.Space:
    """The full range of cos θ*, (cos θ*, φ*), (cos θ, cos θ*, φ*) or (φ, cos θ, cos θ*, φ*), with azimuths in [−π, π].

    Examples
    --------
    >>> angular_space(3).obs
    ('cos_theta', 'cos_theta_star', 'phi_star')
    """
    return _full_space(_NAMES[len(axes_of(n_angles))])


def _full_space(names: tuple[str, ...]) -> zfit.Space:
    upper = np.array([1.0 if axis == POLAR else np.pi for axis in axes_of(len(names))])
    return make_space(names, -upper, upper)


def make_space(names: Iterable[str], lower: Iterable[float], upper: Iterable[float]) -> zfit.Space:
    limits = zip(names, lower, upper, strict=True)
    return zfit.dimension.combine_spaces(*(zfit.Space(n, low, up, label=_LABELS.get(n)) for n, low, up in limits))


def axes_of(n_angles: int) -> str:
    if n_angles not in AXES:
        raise ValueError(f"The number of angles must be 1, 2, 3 or 4, got {n_angles!r}.")
    return AXES[n_angles]


def as_space(obs: Obs) -> zfit.Space:
    """The space of a PDF, with limits. Names alone stand for the full range."""
    space = _with_limits(obs)
    if doubts := doubt_order(space.obs, "The axes"):
        check_box(axes_of(space.n_obs), space.obs, *box_of(space))  # If the limits tell too, it is an error.
        warn(doubts)
    return space


def _with_limits(obs: Obs) -> zfit.Space:
    if isinstance(obs, str | list | tuple) and all(isinstance(name, str) for name in obs):
        obs = zfit.Space(obs)
    if not isinstance(obs, zfit.interface.ZfitSpace):
        raise TypeError(f"obs must be a zfit Space, such as angular_space(), got {type(obs).__name__}.")
    return obs if obs.has_limits else _full_space(obs.obs)


def box_of(space: zfit.Space) -> tuple[FloatArray, FloatArray]:
    """The lower and the upper limits, each of shape (axes,)."""
    lower, upper = (np.asarray(limit, float).reshape(-1) for limit in space.v1.limits)
    return lower, upper


def check_box(axes: str, names: tuple[str, ...], lower: FloatArray, upper: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Refuse limits that these angles cannot have, and move those beyond ±1 by rounding onto it."""
    for axis, name, low, high in zip(axes, names, lower, upper, strict=True):
        if axis == POLAR and not -1 - _ROUNDING <= low <= high <= 1 + _ROUNDING:
            raise ValueError(
                f"The axis {name!r} must be a cosine, with limits in [-1, 1], got [{low:g}, {high:g}]. The axes are "
                f"taken in the order {'phi, ' * (len(axes) == 4)}cos(theta), cos(theta*), phi*; theta itself cannot "
                "be an axis."
            )
        if axis != POLAR and not 0 <= high - low <= 2 * np.pi + _ROUNDING:
            raise ValueError(f"The axis {name!r} must be in radians and span at most 2 pi, got [{low:g}, {high:g}].")
    reach = np.array([1.0 if axis == POLAR else np.inf for axis in axes])
    return np.maximum(lower, -reach), np.minimum(upper, reach)


def angular_data(angles: Angles, obs: Obs | None = None, *, weights: Weights = None) -> zfit.Data:
    """A ``zfit.Data`` of angles, with no event lost.

    zfit itself drops events outside a space without a word. Here azimuths are wrapped into the space, rounding beyond
    ±1 is undone, and any event that still lies outside is an error.

    Parameters
    ----------
    angles
        Shape (events, 1 to 4), or a table. With more angles than ``obs``, φ, cos θ and then φ* are left out.
    obs
        By default the full range of as many angles as are given.
    weights
        Event weights, which may be negative. By default those of a ``zfit.Data``, or of its ``to_pandas()``.
    """
    space = None if obs is None else _with_limits(obs)
    if space is not None and set(space.obs) <= set(column_names(angles)):
        table = cast(Table, angles)
        points = as_angles(np.column_stack([np.asarray(table[name]) for name in space.obs]), n_angles=(space.n_obs,))
    else:
        warn([] if space is None else doubt_order(space.obs, "The axes"))
        points = as_angles(angles, n_angles=range(1 if space is None else space.n_obs, 5))
    space = angular_space(points.shape[1]) if space is None else space
    points = observed_columns(points, space.n_obs)
    lower, upper = box_of(space)
    for axis, phi, low, high in zip(axes_of(space.n_obs), points.T, lower, upper, strict=True):
        if axis != POLAR:
            beyond = (phi < low) | (phi > high)
            phi[beyond] = low + (phi[beyond] - low) % (2 * np.pi)
    if (outside := ((points < lower) | (points > upper)).any(axis=1)).any():
        raise ValueError(
            f"All events must lie within the limits {lower} to {upper}, got {outside.sum()} of {len(points)} outside, "
            f"first in row {outside.argmax()}. Cut them yourself, or let zfit.Data(angles, obs=obs) do it."
        )
    full = np.where(np.array(list(axes_of(space.n_obs))) == POLAR, 2, 2 * np.pi)
    is_full = upper - lower > full - _ROUNDING
    if (points != points[:1]).any():  # one event many times only says how many a toy is to have
        warn(doubt_angles(points, [name if whole else None for name, whole in zip(space.obs, is_full, strict=True)]))
    is_weighted = weights is not None or own_weights(angles) is not None
    event_weights = as_weights(weights, len(points), source=angles) if is_weighted else None
    return zfit.Data(points, obs=space, weights=event_weights, name="angles", guarantee_limits=True)
