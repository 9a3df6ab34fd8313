"""How much of each component a folded PDF holds: a signal fraction, or a yield for each."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import zfit

from .._checks import nearest_names
from ..folding.detector import Detector
from ..folding.mixture import given_amounts
from ..folding.names import SIGNAL, SIGNAL_FRACTION, yield_key
from .aliases import Real
from .parameters import as_real, current


@dataclass(frozen=True)
class Amounts:
    """The checked arguments of these names, and the components that go with them."""

    names: list[str]
    signal_fraction: Real | None
    yields: dict[str, Real] | None = None
    simulated_yields: list[str] | None = None

    @classmethod
    def checked(
        cls,
        detector: Detector,
        signal_fraction: Real | None,
        yields: Mapping[str, Real] | None,
        simulated_yields: Collection[str] | None,
    ) -> Amounts:
        backgrounds = list(detector.backgrounds)
        if yields is None:
            if simulated_yields is not None:
                raise ValueError("simulated_yields needs yields, got none.")
            return cls([SIGNAL, *backgrounds], _check_signal_fraction(signal_fraction, backgrounds))
        if signal_fraction is not None:
            raise ValueError("Either signal_fraction or yields must be given, got both.")
        checked = _check_yields(yields, backgrounds, has_signal_models=bool(set(detector.models()) - {"background"}))
        if simulated_yields is None:
            return cls(list(checked), None, checked)
        simulated = [simulated_yields] if isinstance(simulated_yields, str) else list(simulated_yields)
        if not set(simulated) <= set(checked):
            raise ValueError(f"simulated_yields must be among {list(checked)}, got {simulated}.")
        return cls(list(checked), None, checked, simulated)

    @property
    def has_yields(self) -> bool:
        return self.yields is not None

    @property
    def arguments(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "names"}

    @property
    def inputs(self) -> dict[str, Real]:
        """The numbers and parameters by the keys that the mixture's formulae use."""
        if self.yields is not None:
            return {yield_key(name): value for name, value in self.yields.items()}
        return {SIGNAL_FRACTION: self.signal_fraction} if len(self.names) > 1 else {}

    @property
    def absent(self) -> frozenset[str]:
        """The components whose amount is zero for good."""
        numbers = {key: value if isinstance(value, float) else 0.5 for key, value in self.inputs.items()}
        return frozenset(name for name, n in given_amounts(self.names, self.has_yields, numbers).items() if n == 0)

    @property
    def predicted(self) -> frozenset[str]:
        if self.simulated_yields is not None:
            return frozenset(self.simulated_yields)
        return frozenset(name for name, n in (self.yields or {}).items() if not isinstance(n, zfit.Parameter))


def _check_signal_fraction(signal_fraction: Real | None, backgrounds: list[str]) -> Real | None:
    if len(backgrounds) > 1:
        raise ValueError(f"Several backgrounds need yields, for each of {[SIGNAL, *backgrounds]}, got none.")
    if signal_fraction is None:
        if backgrounds:
            raise ValueError(
                "signal_fraction must be given with a background, as a number or a zfit parameter; or else yields."
            )
        return None
    signal_fraction = as_real(signal_fraction, SIGNAL_FRACTION)
    is_number = isinstance(signal_fraction, float)
    if not backgrounds and not (is_number and signal_fraction == 1):
        raise ValueError("A signal_fraction needs a background, got none.")
    if is_number and not 0 <= signal_fraction <= 1:
        raise ValueError(f"signal_fraction must be in [0, 1], got {current(signal_fraction)}.")
    return signal_fraction


def _check_yields(yields: Mapping[str, Real], backgrounds: list[str], has_signal_models: bool) -> dict[str, Real]:
    """The yields in the order of the components."""
    if not isinstance(yields, Mapping):
        raise TypeError(f"yields must be a mapping of names to numbers or parameters, got {type(yields).__name__}.")
    known = [SIGNAL, *backgrounds]
    for name in yields:
        if name not in known:
            nearest = "".join(f" Did you mean {match!r}?" for match in nearest_names(name, known))
            raise ValueError(f"The keys of yields must be {known}, got {name!r}.{nearest}")
    names = known if SIGNAL in yields or has_signal_models or not backgrounds else backgrounds
    if missing := [name for name in names if name not in yields]:
        advice = " For a control region give 0, or leave out the signal's models too." * (SIGNAL in missing)
        raise ValueError(f"yields must hold each of {names}, but lacks {missing}.{advice}")
    checked = {name: as_real(yields[name], f"yields[{name!r}]") for name in names}
    if negative := {name: n for name, n in checked.items() if isinstance(n, float) and n < 0}:
        raise ValueError(f"A yield that is a number must not be negative, got {negative}.")
    return checked
