"""The variations of a region as effects on its components: from events, from fitted models or from its noise."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from .._threads import one_thread
from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..events import Events
from .contrast import End, compressed, credence, effect_of
from .effects import Effect
from .ends import end_of_model, ends_of_events
from .folding import Folding
from .names import SIGNAL
from .region import Region, Shift

#: An effect is left out if at ±1 it can move no result by this many statistical errors.
NEGLIGIBLE = 0.01
#: For that, a region without yields counts as this many events, and every component as at least this share of them.
_UNKNOWN_SIZE, _SMALLEST_SHARE = 1e7, 0.02
#: In errors of the data, the noise of a variation from which on it could hide an effect that matters.
_NOISY = 0.5


@one_thread
def effect_of_events(region: Region, name: str, ends: Sequence[Events], shape: bool) -> tuple[Effect, float]:
    """The effect of the nominal, upper and maybe lower events; and its largest noise, in errors of the data."""
    response, component = region.folding.response if name == SIGNAL else None, region.expectations[name]
    if name == SIGNAL and response is None:
        raise ValueError("the signal's events can only vary a DetectorResponse")
    measured = ends_of_events(region.span, response, component.reference, ends[0], list(ends[1:]))
    effect, noise = effect_of(region.span, component, measured, rate=True, shape=shape)
    return effect, region.shares()[name] * float(np.sqrt((region.size() or 0.0) * abs(np.linalg.eigvalsh(noise)[-1])))


def warn_of_noise(parameter: str, noises: Mapping[str, float]) -> None:
    """``noises`` are those of `effect_of_events`, by component."""
    if noises and (noise := max(noises.values())) > _NOISY:
        message = (
            f"The varied events of {max(noises, key=noises.__getitem__)} give {parameter} a noise of "
            f"{noise:.1f} statistical errors of the data. It is taken out, and so is any real effect of about that "
            "size. Simulate more, or vary the same events."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=3)


def is_fitted(region: Region, shift: Shift) -> bool:
    """Whether all three models of a variation remember their events. If not, it is taken as exact."""
    foldings = region.folding, shift.up, shift.down
    if shift.component not in region.present or not all(f.has_events(shift.component) for f in foldings):
        return False
    return shift.component != SIGNAL or len({f.response.reference.basis for f in foldings if f.response}) == 1


def _effect_of_models(region: Region, shift: Shift) -> Effect:
    name, component = shift.component, region.expectations[shift.component]

    def end(folding: Folding) -> End:
        response = folding.response if name == SIGNAL else None
        model = folding.backgrounds[name] if response is None else response
        total = 1.0 if response is None else response.efficiency()
        return end_of_model(region.span, model.simulated(region.n_angles), component.reference, total)

    ends = [end(folding) for folding in (region.folding, shift.up, shift.down)]
    # A background's model does not know its yield, and a signal fraction is that after the selection.
    return effect_of(region.span, component, ends, rate=name == SIGNAL and region.has_yields, shape=True)[0]


class Variations:
    """All variations of a region that act on its weights, without those that are negligible.

    Attributes
    ----------
    keys
        Those of the nuisance parameters that are left.
    pruned
        Those of the others.
    rates, sums
        By component: the a and b of `keys`, shape (2, keys); their changes of the terms as sums of the scores, shape
        (2, keys, terms, scores), if there are any.
    doubts
        By component: rows of sums of the scores, for the noise that the variations add.
    """

    def __init__(self, region: Region) -> None:
        fitted = [shift for shift in region.shifts if is_fitted(region, shift)]
        effects = {shift.key: {shift.component: _effect_of_models(region, shift)} for shift in fitted}
        effects |= {key: dict(own) for key, own in region.effects.items()}
        kept: dict[str, dict[str, tuple[FloatArray, FloatArray | None]]] = {}
        doubts: dict[str, list[FloatArray]] = {}
        for key, own in effects.items():
            share = credence(own.values())
            for name in filter(region.present.__contains__, own):
                rates, sums = share * own[name].rates, _as_sums(region, name, own[name])
                sums = None if sums is None else share * sums
                if _reach(region, name, rates, sums) >= NEGLIGIBLE:
                    kept.setdefault(key, {})[name] = rates, sums
                if (doubt := own[name].doubt) is not None and len(doubt):
                    doubts.setdefault(name, []).append(share * region.span.as_sums(doubt))
        self.keys, self.pruned = tuple(kept), [key for key in effects if key not in kept]
        self.doubts = {name: compressed(np.vstack(rows)) for name, rows in doubts.items()}
        self.rates = {name: np.zeros((2, len(kept))) for name in region.names}
        self.sums: dict[str, FloatArray] = {}
        for i, changes in enumerate(kept.values()):
            for name, (rates, sums) in changes.items():
                self.rates[name][:, i] = rates
                if sums is not None:
                    self.sums.setdefault(name, np.zeros((2, len(kept), *sums.shape[1:])))[:, i] = sums


def _as_sums(region: Region, name: str, effect: Effect) -> FloatArray | None:
    if effect.box is None:
        return None
    n_terms = len(region.true_functions()) if name == SIGNAL else 1
    is_same_box = np.shape(effect.box) == np.shape(region.box) and np.allclose(effect.box, region.box)
    if not is_same_box or (effect.shapes is not None and effect.shapes.coeffs.shape[1] != n_terms):
        raise ValueError(
            f"A variation from events holds for the angles, the range and the response of the model that it was made "
            f"with, but those of {name} differ here. Make it again with this model."
        )
    return None if effect.shapes is None else region.span.as_sums(effect.shapes)


def _reach(region: Region, name: str, rates: FloatArray, sums: FloatArray | None) -> float:
    """The norm of a change's sums, times √events, bounds the shift of any estimate in units of its error."""
    component = region.expectations[name]
    changes = np.outer(rates, component.means) + (0.0 if sums is None else component.reference @ sums)
    share = max(region.shares()[name], _SMALLEST_SHARE)
    return share * float(np.sqrt(region.size() or _UNKNOWN_SIZE) * np.linalg.norm(changes, axis=1).sum())


def effects_of_noise(region: Region, covariances: Mapping[str, FloatArray]) -> list[dict[str, Effect]]:
    """Independent variations that stand for the noise of all components, given as covariances V_c of their sums.

    There is one for each direction d of the total V = Σ share² V_c. A component takes its part of that, V_c V⁻¹ d.
    """
    span, shares = region.span, region.shares()
    total = sum(shares[name] ** 2 * covariance for name, covariance in covariances.items())
    sizes, directions = np.linalg.eigh(total)
    variations = []
    for size, direction in zip(sizes[::-1], directions.T[::-1], strict=True):
        if size > 1e-8 * sizes[-1] + 1e-30:
            effects = {}
            for name, covariance in covariances.items():
                component, sums = region.expectations[name], shares[name] * covariance @ direction / np.sqrt(size)
                rate = float(span.integrals @ sums)
                shape = np.outer(component.norms, sums - rate * component.means)
                effects[name] = Effect(
                    np.array([rate, 0.0]), span.as_moments(np.array([shape, 0 * shape])), None, span.box
                )
            variations.append(effects)
    return variations
