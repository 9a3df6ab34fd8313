"""What an analysis is asked to do. A configuration and the options of ``fit`` both become a `Plan`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias, TypedDict

from ..detector.model import DetectorModel
from ..events.options import SumOption, TruthOption
from .parameters import Form, Parameter, Splits, normalization_name

#: The name of the data among the samples.
DATA = "data"
#: The confidence levels of every interval, by their names in the report.
LEVELS = {"68%": 0.68, "95%": 0.95}
#: The parts that every error has, besides those of the constraints.
SOURCES = ("data", "simulation")
METHODS = {"profile": "profile-likelihood", "cls": "CLs", "feldman_cousins": "Feldman-Cousins"}


class ReadOptions(TypedDict, total=False):
    """The arguments of `read_events`."""

    tree: str | None
    branches: Mapping[str, str]
    weight: str | Literal[False] | None
    unit: str
    truth: TruthOption
    cut: str | None
    regions: Mapping[str, str] | None
    cross_section: float | str | None
    luminosity: float | None
    sum_of_weights: SumOption
    m_w: float
    m_top: float
    nominal: str | None
    n_angles: int


#: Where the user gave each option, for messages. A key is the path to it, such as ``("branches", "lep")``.
Places: TypeAlias = Mapping[tuple[str, ...], str]


class _Placed:
    places: Places

    def place_of(self, option: tuple[str, ...]) -> str | None:
        """The place of an option, or else of the nearest section around it."""
        return next((self.places[option[:n]] for n in range(len(option), -1, -1) if option[:n] in self.places), None)


@dataclass(frozen=True)
class Source(_Placed):
    """Files that one call of `read_events` reads."""

    files: tuple[str, ...]
    options: ReadOptions
    places: Places = field(default_factory=dict)


@dataclass(frozen=True)
class Sample:
    """A simulated process."""

    slices: tuple[Source, ...]
    is_signal: bool = False
    l_max: int | None = None
    generator: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Side(_Placed):
    """What a systematic reads in place of the nominal: a value of %SYS%, other files, or other options."""

    variation: str | None
    files: tuple[str, ...] | None
    options: ReadOptions
    places: Places

    def options_for(self, source: Source) -> ReadOptions:
        """Those that are replaced. The branches are replaced one by one."""
        if "branches" not in self.options:
            return self.options
        return self.options | ReadOptions(branches={**source.options["branches"], **self.options["branches"]})


@dataclass(frozen=True)
class Systematic:
    """A nuisance parameter, and what it varies."""

    #: Its name in zfit, which allows few characters.
    identifier: str
    samples: tuple[str, ...]
    #: Whether the user listed those samples.
    is_chosen: bool
    #: ``"up"``, ``"down"`` or both, in this order; or none, if it has factors.
    sides: Mapping[str, Side]
    #: Those on the yields of its samples, up and down.
    factors: tuple[float, float] | None
    has_shape: bool
    group: str | None
    #: The regions in which another part of the same systematic acts.
    not_in: tuple[str, ...] = ()


class Alternative(NamedTuple):
    """The value that CLs tests others against, and the sides of it on which they lie."""

    value: float
    sides: tuple[Literal["lower", "upper"], ...]


@dataclass(frozen=True)
class Interval:
    """An interval of one parameter, or a region of two."""

    parameters: tuple[str, ...]
    method: str
    #: Of Feldman-Cousins, at each point.
    toys: int
    seed: int
    #: Of CLs.
    alternative: Alternative | None

    @property
    def title(self) -> str:
        kind = "interval" if len(self.parameters) == 1 else "region"
        return f"{METHODS[self.method]} {kind} of {' and '.join(self.parameters)}"


@dataclass(frozen=True)
class Plan:
    """A whole analysis, checked except against the files."""

    #: None if the Asimov set stands for the data.
    data: Source | None
    samples: Mapping[str, Sample]
    parameters: Mapping[str, Parameter]
    #: Whether each sample has an expected yield and a factor ``mu_SAMPLE``. If not, a signal fraction mixes them.
    has_yields: bool
    angles: int
    form: Form
    closure: bool
    #: The user's own words, for ``result.json``.
    settings: Mapping[str, object]
    #: How the user spells the arguments that the library's messages name.
    spellings: Mapping[str, str]
    #: The names of the regions. With none, all events are one region.
    regions: tuple[str, ...] = ()
    #: ``"response"``, or ``"basic"`` for an efficiency and an isotropic resolution.
    model: str = "response"
    #: Models that are used in place of fits to the simulation, by their argument of `DetectorFoldedPDF`.
    saved: Mapping[str, DetectorModel] = field(default_factory=dict)
    #: The key of each sample under ``inputs`` in ``result.json``, where that is not its name.
    input_keys: Mapping[str, str] = field(default_factory=dict)
    #: The systematics that the user asked to leave out.
    left_out: tuple[str, ...] = ()
    #: Each is among the parameters too.
    systematics: Mapping[str, Systematic] = field(default_factory=dict)
    intervals: tuple[Interval, ...] = ()
    #: Whether the simulation's size is part of the likelihood. If not, it is added to the errors afterwards.
    profiles_simulation: bool = False
    #: The parameters that differ between regions. `parameters` has their parts.
    splits: Splits = field(default_factory=Splits)
    #: Of the Wilson coefficients.
    convention: str = "warsaw"

    def factor(self, sample: str, region: str) -> str:
        """The name of the factor on a sample's yield."""
        return self.splits.name_in(normalization_name(sample), region)

    def factors(self, samples: Iterable[str] | None = None) -> list[str]:
        """The names of all factors on some samples, by default on all."""
        chosen = self.samples if samples is None else samples
        return [name for sample in chosen for name in self.splits.names(normalization_name(sample))]

    @property
    def is_asimov(self) -> bool:
        return self.data is None

    @property
    def own_names(self) -> dict[str, str]:
        """The user's name of each parameter that has another in zfit."""
        return {entry.identifier: name for name, entry in self.systematics.items() if entry.identifier != name}

    @property
    def signal(self) -> str | None:
        """The name of the signal's sample; None if saved models stand for it."""
        return next((name for name, sample in self.samples.items() if sample.is_signal), None)
