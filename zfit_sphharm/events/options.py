"""The options of `read_events`, checked as far as that needs no file."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, NamedTuple, TypeAlias

from ..top.kinematics import SOLVER_M_TOP, SOLVER_M_W
from .branches import check_mapping
from .errors import Option, OptionError, describe_option, nearest
from .variations import SYS, Naming

TruthOption: TypeAlias = bool | Mapping[str, str | Sequence[str] | Mapping[str, str]] | None
SumOption: TypeAlias = float | str | Mapping[str, str | int] | None

_ONE_GEV = {"GeV": 1.0, "MeV": 1000.0}


class Truth(NamedTuple):
    """Whether the true event must be there, its tree if it has its own, and the generator's weight."""

    required: bool
    tree: str | None = None
    match: tuple[str, ...] = ()
    weight: str | None = None
    #: The regions that have only some generated events, each with the expression that those meet.
    regions: tuple[tuple[str, str], ...] = ()


class SumInTree(NamedTuple):
    tree: str
    branch: str


class SumInHistogram(NamedTuple):
    histogram: str
    bin: int


class Normalisation(NamedTuple):
    """Without a `sum_of_weights`, it is that of the truth tree."""

    cross_section: float | str
    luminosity: float
    sum_of_weights: float | str | SumInTree | SumInHistogram | None


@dataclass(frozen=True)
class Options:
    mapping: dict[str, str]
    weight: str | Literal[False] | None
    #: None if the true event is not to be read.
    truth: Truth | None
    cut: str | None
    regions: dict[str, str]
    normalisation: Normalisation | None
    #: In the unit of the files.
    m_w: float
    m_top: float
    one_gev: float
    n_angles: int
    step_size: int
    naming: Naming
    #: The branches that identify an event, and the lists to try if none are named.
    identity: tuple[str, ...]
    possible_identities: tuple[tuple[str, ...], ...] = ()

    @property
    def auxiliary_trees(self) -> list[str]:
        """The trees that are named for something other than the reconstructed events."""
        total = self.normalisation and self.normalisation.sum_of_weights
        names = [self.truth and self.truth.tree, isinstance(total, SumInTree) and total.tree]
        forms = (self.naming.nominal_form, self.naming.varied_form)
        return [form(name) for name in names if isinstance(name, str) for form in forms]


def check_options(
    *,
    tree: str | None,
    branches: Mapping[str, str | float] | None,
    weight: str | Literal[False] | None,
    unit: str,
    truth: TruthOption,
    step_size: int,
    cut: str | None,
    regions: Mapping[str, str] | None,
    cross_section: float | str | None,
    luminosity: float | None,
    sum_of_weights: SumOption,
    m_w: float | None,
    m_top: float | None,
    nominal: str | None,
    variation: str | None,
    identity: Sequence[str] | None,
    n_angles: int,
) -> Options:
    mapping = check_mapping(branches)
    if not isinstance(n_angles, Integral) or n_angles not in (3, 4):
        raise _wrong(("n_angles",), "3, or 4 to have phi before the others", n_angles)
    if not isinstance(unit, str) or unit not in _ONE_GEV:
        raise _wrong(("unit",), "'GeV' or 'MeV'", unit)
    if not isinstance(step_size, Integral) or step_size < 1:
        raise _wrong(("step_size",), "a positive number of entries", step_size)
    if not (weight is None or weight is False or isinstance(weight, str)):
        raise TypeError(f"weight must be a branch name, a formula, None or False, got {type(weight).__name__}")
    if not isinstance(tree, str | None):
        raise _wrong(("tree",), "the name of a tree", tree)
    checked_regions = _regions(regions, ("regions",))

    w_mass = SOLVER_M_W if m_w is None else _positive(m_w, ("m_w",))
    top_mass = SOLVER_M_TOP if m_top is None else _positive(m_top, ("m_top",))
    for name, mass in (("m_w", w_mass), ("m_top", top_mass)):
        if not 1 <= mass < 10_000:
            raise _wrong((name,), "in GeV, whatever the unit of the files", mass)
    if w_mass >= top_mass:
        option = ("m_w",) if m_top is None else ("m_top",)
        raise OptionError(f"m_top must be above m_w, got m_top={top_mass:g} and m_w={w_mass:g}", option)

    checked_truth = _truth(truth, checked_regions)
    if nominal is None:
        named = {"tree": tree, "branches": mapping, "weight": weight, "cut": cut, "regions": regions, "truth": truth}
        named |= {"cross_section": cross_section, "sum_of_weights": sum_of_weights, "identity": identity}
        refuse_templates(named)
    return Options(
        mapping=mapping,
        weight=weight,
        truth=checked_truth,
        cut=None if cut is None else _text(cut, ("cut",)),
        regions=checked_regions,
        normalisation=_normalisation(cross_section, luminosity, sum_of_weights, checked_truth),
        m_w=w_mass * _ONE_GEV[unit],
        m_top=top_mass * _ONE_GEV[unit],
        one_gev=_ONE_GEV[unit],
        n_angles=int(n_angles),
        step_size=int(step_size),
        naming=_naming(nominal, variation),
        identity=check_names(identity, ("identity",)),
    )


def check_names(names: object, option: Option) -> tuple[str, ...]:
    """None, one branch or a list of them."""
    if not isinstance(names, Sequence | None):
        raise _wrong(option, "a list of branches", names)
    return tuple(_text(name, option) for name in ([names] if isinstance(names, str) else names or ()))


def refuse_templates(options: Mapping[str, object]) -> None:
    """Without a nominal, no option may hold ``%SYS%``."""
    for option, text in _texts(options, ()):
        if SYS in text:
            raise OptionError(
                f"nominal must say what {SYS} stands for, as in nominal='NOSYS', since {describe_option(option)} "
                f"is {text!r}",
                option,
            )


def _texts(value: object, option: Option) -> Iterator[tuple[Option, str]]:
    if isinstance(value, str):
        yield option, value
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from _texts(item, (*option, str(key)))
    elif isinstance(value, Sequence):
        for item in value:
            yield from _texts(item, option)


def _naming(nominal: str | None, variation: str | None) -> Naming:
    for name, value in (("nominal", nominal), ("variation", variation)):
        if not isinstance(value, str | None) or SYS in (value or ""):
            raise _wrong((name,), f"the text that {SYS} stands for", value)
    if nominal is None and variation is not None:
        raise OptionError(f"nominal must be given with variation={variation!r}, got none", ("nominal",))
    return Naming() if nominal is None else Naming(nominal, nominal if variation is None else variation)


def _regions(regions: object, option: Option) -> dict[str, str]:
    if not isinstance(regions, Mapping | None) or not all(isinstance(name, str) for name in regions or {}):
        raise _wrong(option, "a mapping of names to expressions", regions)
    return {name: _text(text, (*option, name)) for name, text in (regions or {}).items()}


def _truth(truth: TruthOption, regions: Collection[str]) -> Truth | None:
    if not isinstance(truth, Mapping):
        if truth not in (None, True, False):
            raise _wrong(("truth",), "None, True, False or a mapping with tree, match, weight and regions", truth)
        return Truth(required=bool(truth)) if truth or truth is None else None
    _check_keys(truth, "truth", ("tree", "match", "weight", "regions"))
    tree, weight = (None if truth.get(key) is None else _text(truth[key], ("truth", key)) for key in ("tree", "weight"))
    keys = check_names(truth.get("match") or None, ("truth", "match"))
    if keys and tree is None:
        raise OptionError("truth must name the tree to match with, got match and no tree", ("truth", "match"))
    generated = _regions(truth.get("regions"), ("truth", "regions"))
    if unknown := [name for name in generated if name not in regions]:
        known = f"which are {', '.join(regions)}" if regions else "of which there are none"
        message = f"each key of truth['regions'] must be one of the regions, {known}; got {unknown[0]!r}"
        raise OptionError(message, ("truth", "regions", unknown[0]))
    return Truth(True, tree, keys, weight, tuple(generated.items()))


def _normalisation(
    cross_section: float | str | None, luminosity: float | None, sum_of_weights: SumOption, truth: Truth | None
) -> Normalisation | None:
    if cross_section is None:
        for name, value in (("luminosity", luminosity), ("sum_of_weights", sum_of_weights)):
            if value is not None:
                raise OptionError(f"cross_section must be given with {name}, got none", ("cross_section",))
        return None
    if luminosity is None:
        raise OptionError("luminosity must be given with cross_section, got none", ("luminosity",))
    if sum_of_weights is None and not (truth and truth.tree):
        raise OptionError(
            "sum_of_weights must be given with cross_section, got none; it is the sum over all generated events, "
            "and only a truth tree is taken to hold them all",
            ("sum_of_weights",),
        )
    return Normalisation(
        cross_section if isinstance(cross_section, str) else _positive(cross_section, ("cross_section",)),
        _positive(luminosity, ("luminosity",)),
        _sum_of_weights(sum_of_weights),
    )


def _sum_of_weights(total: SumOption) -> float | str | SumInTree | SumInHistogram | None:
    name = "sum_of_weights"
    if not isinstance(total, Mapping):
        return total if isinstance(total, str | None) else _positive(total, (name,))
    _check_keys(total, name, SumInTree._fields + SumInHistogram._fields)
    if set(total) == set(SumInTree._fields):
        return SumInTree(_text(total["tree"], (name, "tree")), _text(total["branch"], (name, "branch")))
    if set(total) != set(SumInHistogram._fields):
        raise _wrong((name,), "a mapping of tree and branch, or of histogram and bin", dict(total))
    if isinstance(total["bin"], bool) or not isinstance(total["bin"], Integral) or int(total["bin"]) < 1:
        raise _wrong((name, "bin"), "a bin number, counted from 1 as in ROOT", total["bin"])
    return SumInHistogram(_text(total["histogram"], (name, "histogram")), int(total["bin"]))


def _check_keys(mapping: Collection[str], name: str, keys: Sequence[str]) -> None:
    for key in mapping:
        if key not in keys:
            message = f"each key of {name} must be one of {', '.join(keys)}, got {key!r}; {nearest(str(key), keys)}"
            raise OptionError(message, (name, str(key)))


def _text(value: object, option: Option) -> str:
    if not (isinstance(value, str) and value.strip()):
        raise _wrong(option, "a name or an expression in a string", value)
    return value


def _positive(value: object, option: Option) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise _wrong(option, "a positive number", value)
    return float(value)


def _wrong(option: Option, expected: str, value: object) -> OptionError:
    return OptionError(f"{describe_option(option)} must be {expected}, got {value!r}", option)
