"""The keys of a configuration, section by section. ``schema.json`` is made from these models, by `schema_text`."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from typing import Annotated, Literal, Self, TypeAlias, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails

from ...events import BRANCH_KEYS
from ...top.kinematics import SOLVER_M_TOP, SOLVER_M_W
from ...top.wilson import check_convention
from ..parameters import Form
from ..wording import one_of
from .document import Document
from .values import (
    Amount,
    Expression,
    Name,
    Names,
    Normalization,
    Number,
    Positive,
    Relative,
    Text,
    Weight,
    Whole,
    choice,
    shown,
    whole_number,
)

FORMAT_VERSION = 1
#: Keys that start so are the user's own, to hold anchors.
_OWN_PREFIX = "x-"
_FEWEST_TOYS = 20
#: If no factor of a normalisation is above this, they were meant as relative changes.
_SMALLEST_FACTOR = 0.3
#: The two forms of a key that takes a mapping or a plain value. pydantic puts these tags in an error's place.
_MAPPING, _PLAIN = "<mapping>", "<plain>"
_BY_FORM = Discriminator(lambda value: _MAPPING if isinstance(value, Mapping | BaseModel) else _PLAIN)


class _UnknownKey(ValueError):
    def __init__(self, key: object, known: Collection[str], allowed: str | None = None) -> None:
        super().__init__(f"the key {one_of(key, known, allowed)}")
        self.key = str(key)


def _branch_keys(content: object) -> object:
    for key in content if isinstance(content, Mapping) else ():
        if key not in BRANCH_KEYS:
            raise _UnknownKey(key, BRANCH_KEYS, "a standard name, such as lep, bjet_pt, met or true_nu")
    return content


def _version(value: object) -> int:
    if (version := whole_number(value)) != FORMAT_VERSION:
        advice = "; upgrade zfit-sphharm" if version > FORMAT_VERSION else ""
        raise ValueError(f"must be {FORMAT_VERSION}, got {version}{advice}")
    return version


def _angles(value: object) -> int:
    if (angles := whole_number(value)) not in (2, 3, 4):
        raise ValueError(f"must be 2, 3 or 4, got {angles}")
    return angles


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, content: object) -> object:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in content if isinstance(content, Mapping) else ():
            if key not in known:
                raise _UnknownKey(key, known)
        return content


class SumOfWeights(Section):
    """Where each file keeps the sum of its generator's weights: a tree and a branch, or a histogram and a bin."""

    tree: Name | None = None
    branch: Expression | None = None
    histogram: Name | None = None
    bin: Whole | None = None
    """Counted from 1, as in ROOT."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = set(self.model_dump(exclude_none=True))
        if given not in ({"tree", "branch"}, {"histogram", "bin"}):
            raise ValueError(
                f"must have tree and branch, or histogram and bin, got {', '.join(sorted(given)) or 'no key'}"
            )
        return self


Total: TypeAlias = Annotated[Annotated[SumOfWeights, Tag(_MAPPING)] | Annotated[Amount, Tag(_PLAIN)], _BY_FORM]
Branches: TypeAlias = Annotated[dict[str, Expression], BeforeValidator(_branch_keys)]


class Truth(Section):
    """Where the generated events are."""

    tree: Name | None = None
    """Their tree, if it is not that of the reconstructed events."""
    match: Names | None = None
    """The branches that identify an event in both trees."""
    weight: Expression | None = None
    """The generator's weight, without scale factors."""
    regions: dict[Name, Expression] | None = None
    """By region, the generated events that belong to it, such as those of one charge. By default all."""


class Reading(Section):
    """How events are read. A section within another replaces its keys, and its branches one by one."""

    tree: Name | None = None
    """The tree of the reconstructed events. It can be left out if the files have only one."""
    unit: Annotated[Literal["GeV", "MeV"], choice("GeV", "MeV")] = "GeV"
    """Of the momenta."""
    cut: Expression | None = None
    """The selection that all regions share."""
    branches: Branches = {}
    """For each standard name, your prefix, branch or expression."""


class Data(Reading):
    """The events to fit."""

    files: Names
    """Paths or patterns, relative to this file."""
    weight: Weight | None = None
    """By default the branch `weight`, if there is one."""


class Simulation(Reading):
    """What holds for every sample that does not say otherwise."""

    weight: Weight | None = None
    """The product of the generator's weight and all scale factors."""
    sum_of_weights: Total | None = None
    """Of the generator, before any cut."""
    cross_section: Amount | None = None
    """In the inverse unit of the luminosity. Without one, the weights must give the expected yield as they are."""


class Slice(Simulation):
    """A part of a sample with a cross-section of its own."""

    files: Names
    """Paths or patterns, relative to this file."""


class Sample(Simulation):
    """A simulated process, or a background estimated from data."""

    files: Names | None = None
    """Paths or patterns, relative to this file."""
    slices: Annotated[list[Slice], Field(min_length=1)] | None = None
    """In place of files: parts that are normalised one by one, and added."""
    normalization: Normalization = "free"
    """Of the parameter mu_SAMPLE: free, fixed, or the relative uncertainty of its Gaussian constraint."""
    truth: Annotated[Annotated[Truth, Tag(_MAPPING)] | Annotated[bool, Tag(_PLAIN)], _BY_FORM] = False
    """Makes this sample the signal. It is true if the generated events are in the tree of the reconstructed ones."""
    generator: dict[str, Number] | None = None
    """The decay parameters that the signal was generated with. By default its density is fitted."""
    l_max: Whole | None = None
    """The order of its response or shape. By default it is chosen from the events."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.files is None) == (self.slices is None):
            raise ValueError(f"must have either files or slices, got {'neither' if self.files is None else 'both'}")
        return self


class Neutrino(Section):
    """The masses with which the neutrino's momentum is solved for, in GeV whatever the unit of the files."""

    m_w: Positive = SOLVER_M_W
    m_top: Positive = SOLVER_M_TOP


class Replacement(Section):
    """What a variation reads in place of the nominal."""

    weight: Weight | None = None
    cut: Expression | None = None
    tree: Name | None = None
    files: Names | None = None
    """Of the systematic's only sample."""
    branches: Branches | None = None
    """They are replaced one by one."""
    cross_section: Amount | None = None
    sum_of_weights: Total | None = None

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.model_fields_set:
            raise ValueError(f"must replace any of {', '.join(type(self).model_fields)}, got none of them")
        for key in self.model_fields_set:
            if getattr(self, key) in (None, [], {}):
                raise ValueError(f"{key} must have a value, got {shown(getattr(self, key))}")
        return self


class Factors(Section):
    """The factors on the yields at one standard deviation, such as 1.06 and 0.95. A missing one is the inverse."""

    up: Positive | None = None
    down: Positive | None = None

    @model_validator(mode="after")
    def _are_factors(self) -> Self:
        factors = list(self.model_dump(exclude_none=True).values())
        if max(factors, default=0) <= _SMALLEST_FACTOR or set(factors) == {1}:
            raise ValueError(
                f"up and down must be factors on the yield, such as 1.06 and 0.95, got {factors or 'none'}"
            )
        return self


Side: TypeAlias = Annotated[Annotated[Replacement, Tag(_MAPPING)] | Annotated[Name, Tag(_PLAIN)], _BY_FORM]


class Systematic(Section):
    """A systematic variation. Each side is a value of %SYS%, or a mapping of what it replaces."""

    up: Side | None = None
    down: Side | None = None
    """A side that is left out mirrors the other."""
    normalization: Annotated[Annotated[Factors, Tag(_MAPPING)] | Annotated[Relative, Tag(_PLAIN)], _BY_FORM] | None = (
        None
    )
    """In place of up and down: a relative change of the yields, or the factors on them."""
    shape: bool = True
    """False keeps the change of the yields alone."""
    group: Name | None = None
    """The systematics of a group are one part of the error."""
    samples: Names | None = None
    """Those that it acts on. By default all."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        has_sides = self.up is not None or self.down is not None
        if has_sides == (self.normalization is not None):
            raise ValueError(f"must have up or down, or else normalization, got {'both' if has_sides else 'neither'}")
        if has_sides and self.up == self.down:
            raise ValueError("up and down must differ; give one alone to have it mirrored")
        if not has_sides and self.shape and "shape" in self.model_fields_set:
            raise ValueError("a normalization changes no shape; give up or down for that")
        if self.samples == []:
            raise ValueError("samples must name at least one, got none")
        return self


class Fit(Section):
    """What is fitted."""

    angles: Annotated[Literal[2, 3, 4], BeforeValidator(_angles)] = 3
    """With four, the polarisation has the components polarization_x, polarization_y and polarization_z."""
    form: Annotated[Form, choice(*get_args(Form))] = "fractions"
    convention: Annotated[str, BeforeValidator(check_convention)] = "warsaw"
    """The sign of the dipoles in the form wilson: warsaw, wcxf or smeftsim; or dim6top, smeftatnlo or smefit."""
    split: Annotated[
        Annotated[dict[Name, dict[Name, Names]], Tag(_MAPPING)] | Annotated[Names, Tag(_PLAIN)], _BY_FORM
    ] = []
    """Parameters of which each region has its own; or for each such parameter, groups of regions by name."""
    floating: Names | None = Field(default=None, alias="float")
    """The decay parameters that float. All others are fixed."""
    fix: dict[str, Number] = {}
    """Fixed parameters, with their values."""
    start: dict[str, Number] = {}
    """Starting values of decay parameters that float."""
    closure: bool = True
    """Whether to test closure."""

    @model_validator(mode="after")
    def _needs_convention(self) -> Self:
        if "convention" in self.model_fields_set and self.form != "wilson":
            raise ValueError(f"a convention goes with the form wilson, got the form {self.form}")
        return self


class Interval(Section):
    """An interval of one parameter, or a region of two."""

    parameters: Names
    method: Annotated[Literal["profile", "cls", "feldman_cousins"], choice("profile", "cls", "feldman_cousins")] = (
        "profile"
    )
    toys: Whole | None = None
    """Of feldman_cousins, at each point of its grid. By default 1000."""
    seed: Whole | None = None
    """Of those toys. By default 1."""

    @model_validator(mode="after")
    def _fits_the_method(self) -> Self:
        most = 1 if self.method == "cls" else 2
        if not 1 <= len(set(self.parameters)) == len(self.parameters) <= most:
            allowed = "one parameter" if most == 1 else "one parameter or two different ones"
            raise ValueError(f"the method {self.method} takes {allowed}, got {self.parameters}")
        if (self.toys, self.seed) != (None, None) and self.method != "feldman_cousins":
            raise ValueError(f"toys and seed go with feldman_cousins, got the method {self.method}")
        if self.toys is not None and self.toys < _FEWEST_TOYS:
            raise ValueError(f"toys must be at least {_FEWEST_TOYS} to resolve the level of 95 %, got {self.toys}")
        return self


class Configuration(Reading):
    """An analysis for `zfit-sphharm run`."""

    model_config = ConfigDict(
        title="zfit-sphharm configuration", json_schema_extra={"patternProperties": {f"^{_OWN_PREFIX}": {}}}
    )

    format_version: Annotated[Literal[1], BeforeValidator(_version)]
    luminosity: Positive | None = None
    """In the inverse unit of the cross-sections."""
    nominal: Text | None = None
    """What %SYS% stands for."""
    regions: dict[Name, Expression] = {}
    """The cut of each region, on top of the shared one. They must not overlap. By default there is one."""
    neutrino: Neutrino = Neutrino()
    data: Data
    simulation: Simulation = Simulation()
    samples: Annotated[dict[Name, Sample], Field(min_length=1)]
    """By name. The one with a truth is the signal."""
    systematics: dict[Name, Systematic] = {}
    fit: Fit = Fit()
    intervals: list[Interval] = []


def validate(document: Document) -> Configuration:
    """The checked content. The first fault in the file is a ValueError that names its place."""
    content = document.content
    if isinstance(content, Mapping):
        # A section whose entries are all commented out is one that is not there.
        is_used = {key: value is not None and not str(key).startswith(_OWN_PREFIX) for key, value in content.items()}
        content = {key: value for key, value in content.items() if is_used[key]}
        try:  # the keys of another version are not ours to judge
            _version(content.get("format_version", FORMAT_VERSION))
        except ValueError as error:
            raise document.error(("format_version",), str(error)) from None
    try:
        return Configuration.model_validate(content)
    except ValidationError as error:
        faults = [_fault(details) for details in error.errors()]
        raise document.error(*min(faults, key=lambda fault: document.lines.get(fault[0], float("inf")))) from None


def _fault(details: ErrorDetails) -> tuple[tuple[str | int, ...], str]:
    place = tuple(key for key in details["loc"] if key not in (_MAPPING, _PLAIN, "[key]"))
    cause, kind = details.get("ctx", {}).get("error"), details["type"]
    if cause is not None:
        return (*place, cause.key) if isinstance(cause, _UnknownKey) else place, str(cause)
    if kind == "missing":
        return place, "this key is required"
    expected = {"model": "a mapping of keys", "dict": "a mapping", "list": "a list", "bool": "true or false"}
    demand = "must not be empty" if kind == "too_short" else details["msg"]
    if (prefix := kind.partition("_")[0]) in expected:
        demand = f"must be {expected[prefix]}"
    return place, f"{demand}, got {shown(details['input'])}"


def schema_text() -> str:
    """The JSON Schema of the format, as ``schema.json`` holds it."""
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **Configuration.model_json_schema()}
    return json.dumps(schema, indent=2) + "\n"
