"""The options of ``zfit-sphharm fit``: a short way to write an analysis of one region and one background."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..detector.loading import load
from ..detector.model import DetectorModel
from ..events.options import SumOption, TruthOption
from ..folding.detector import Detector, slot_of
from ..folding.names import BACKGROUND, SIGNAL, SIGNAL_FRACTION
from ..positive.order import check_order
from ..top.kinematics import SOLVER_M_TOP, SOLVER_M_W
from ..top.wilson import check_convention
from .parameters import (
    Form,
    Parameter,
    check_generator,
    check_together,
    chosen,
    components,
    decay_parameters,
    normalization,
    normalization_name,
)
from .plan import Plan, ReadOptions, Sample, Source

#: How the library's messages name its arguments, and the options that stand for them here.
SPELLINGS = {
    "weight=False": "--no-weights",
    "with weight,": "with --weight or --data-weight,",
    "give the unit as MeV": "pass --unit MeV",
    "with branches": "with --branch",
    "generator=": "--generator",
    "a higher l_max": "a higher --l-max",
}


@dataclass(frozen=True)
class Settings:
    """The options of ``zfit-sphharm fit``. A value of None in ``floating`` or ``fixed`` stands for the default."""

    data: Sequence[str]
    out: str
    signal_mc: Sequence[str] = ()
    background_mc: Sequence[str] = ()
    detector: Sequence[str] = ()
    signal_fraction: float | None = None
    signal_fraction_error: float | None = None
    angles: int = 3
    couplings: bool = False
    floating: Mapping[str, float | None] = field(default_factory=dict)
    fixed: Mapping[str, float | None] = field(default_factory=dict)
    model: str = "response"
    l_max: int | None = None
    background_l_max: int | None = None
    tree: str | None = None
    branches: Mapping[str, str] = field(default_factory=dict)
    weight: str | None = None
    data_weight: str | None = None
    no_weights: bool = False
    unit: str = "GeV"
    closure: bool = True
    cut: str | None = None
    truth_tree: str | None = None
    truth_match: Sequence[str] = ()
    truth_weight: str | None = None
    generator: Mapping[str, float] = field(default_factory=dict)
    solver_m_w: float = SOLVER_M_W
    solver_m_top: float = SOLVER_M_TOP
    luminosity: float | None = None
    signal_cross_section: float | str | None = None
    background_cross_section: float | str | None = None
    sum_of_weights: SumOption = None
    #: The convention of the Wilson coefficients, if those are fitted.
    wilson: str | None = None

    def __post_init__(self) -> None:
        if not (self.signal_mc or self.detector):
            raise ValueError("The detector must be given, as --signal-mc or as --detector.")
        if self.couplings and self.wilson:
            raise ValueError("--couplings and --wilson are two forms of the decay, so give one.")
        if self.no_weights and (self.weight or self.data_weight or self.truth_weight):
            raise ValueError("--no-weights cannot go with --weight or --data-weight, nor with --truth-weight.")
        if self.signal_fraction is not None and not 0 < self.signal_fraction <= 1:
            raise ValueError(f"--signal-fraction must be above 0 and at most 1, got {self.signal_fraction}.")
        if self.signal_fraction_error is not None:
            if self.signal_fraction is None or SIGNAL_FRACTION in self.fixed:
                raise ValueError("--signal-fraction-error needs --signal-fraction, and lets it float.")
            if not 0 < self.signal_fraction_error < math.inf:
                raise ValueError(f"--signal-fraction-error must be positive, got {self.signal_fraction_error}.")
        if both := sorted(set(self.floating) & set(self.fixed)):
            raise ValueError(f"A parameter cannot both float and be fixed, got {both}.")
        for option, order in (("--l-max", self.l_max), ("--background-l-max", self.background_l_max)):
            if order is not None:
                check_order(order, option)
        if (self._truth() or self.generator) and not self.signal_mc:
            raise ValueError("--generator and the --truth options describe --signal-mc, which is not given.")
        self._check_normalization()

    def _check_normalization(self) -> None:
        cross_sections = (self.signal_cross_section, self.background_cross_section)
        if self.luminosity is None:
            if cross_sections != (None, None) or self.sum_of_weights is not None:
                raise ValueError("Cross-sections and --sum-of-weights need --luminosity.")
        elif self.signal_fraction is not None:
            raise ValueError("--luminosity gives each sample a yield, so it cannot go with --signal-fraction.")
        elif not self.signal_mc or [x is not None for x in cross_sections] != [True, bool(self.background_mc)]:
            raise ValueError(
                "--luminosity needs --signal-mc with --signal-cross-section, and --background-mc goes with "
                "--background-cross-section."
            )

    def plan(self) -> Plan:
        saved, samples = self._saved(), {}
        if self.signal_mc:
            source = self._simulation(self.signal_mc, self.signal_cross_section, self._truth() or True)
            generator = check_generator(self.generator, "--generator") if self.generator else None
            samples[SIGNAL] = Sample((source,), True, self.l_max, generator)
        if self.background_mc:
            source = self._simulation(self.background_mc, self.background_cross_section, False)
            samples[BACKGROUND] = Sample((source,), l_max=self.background_l_max)
        form: Form = "wilson" if self.wilson else "couplings" if self.couplings else "fractions"
        parameters = decay_parameters(form, self.angles)
        decay = {key: key for key in parameters}
        if self.luminosity is None:
            parameters |= self._signal_fraction(has_background=BACKGROUND in samples or BACKGROUND in saved)
        elif BACKGROUND in saved and BACKGROUND not in samples:
            raise ValueError("With --luminosity a saved background needs --background-mc, which gives its yield.")
        else:
            parameters |= {normalization_name(name): normalization("free") for name in samples}
        for name, value in {**self.floating, **self.fixed}.items():
            *across, along = components(name, decay)  # one number for a vector means (0, 0, P)
            for key in (key for key in across if key not in (*self.floating, *self.fixed)):
                parameters[key] = chosen(parameters, key, None, floating=name in self.floating)
            parameters[along] = chosen(parameters, along, value, floating=name in self.floating)
        check_together(parameters, [decay])
        return Plan(
            Source(tuple(self.data), self._reading(self.data_weight, False)),
            samples,
            parameters,
            has_yields=self.luminosity is not None,
            angles=self.angles,
            form=form,
            closure=self.closure,
            settings=dataclasses.asdict(self),
            spellings=SPELLINGS,
            model=self.model,
            saved=saved,
            input_keys={SIGNAL: "signal_mc", BACKGROUND: "background_mc"},
            convention=check_convention(self.wilson or "warsaw"),
        )

    def _truth(self) -> dict[str, str | Sequence[str]]:
        given: dict[str, str | Sequence[str] | None] = {
            "tree": self.truth_tree,
            "match": self.truth_match,
            "weight": self.truth_weight,
        }
        return {key: value for key, value in given.items() if value}

    def _reading(self, weight: str | None, truth: TruthOption) -> ReadOptions:
        return ReadOptions(
            tree=self.tree,
            branches=self.branches,
            weight=False if self.no_weights else weight,
            unit=self.unit,
            truth=truth,
            cut=self.cut,
            m_w=self.solver_m_w,
            m_top=self.solver_m_top,
            n_angles=max(self.angles, 3),
        )

    def _simulation(self, files: Sequence[str], cross_section: float | str | None, truth: TruthOption) -> Source:
        scale = ReadOptions(cross_section=cross_section, luminosity=self.luminosity, sum_of_weights=self.sum_of_weights)
        return Source(tuple(files), self._reading(self.weight, truth) | scale)

    def _saved(self) -> dict[str, DetectorModel]:
        """The saved detector models by their role."""
        models: dict[str, DetectorModel] = {}
        for path in self.detector:
            model = load(path)
            if models.setdefault(slot := slot_of(model), model) is not model:
                raise ValueError(f"--detector must hold one model of each kind, got a second {slot} in {path}.")
        if not self.signal_mc and not set(models) - {BACKGROUND}:
            raise ValueError(
                "The signal's detector must be given, as --signal-mc or in --detector; got a background only."
            )
        Detector.from_arguments(**models)
        return models

    def _signal_fraction(self, has_background: bool) -> dict[str, Parameter]:
        is_named = SIGNAL_FRACTION in self.floating or SIGNAL_FRACTION in self.fixed
        if not has_background:
            if self.signal_fraction not in (None, 1) or self.signal_fraction_error is not None or is_named:
                raise ValueError(
                    "A signal fraction needs a background: give --background-mc, or a saved one in --detector."
                )
            return {}
        value = self.fixed.get(SIGNAL_FRACTION) if self.signal_fraction is None else self.signal_fraction
        if value is None and SIGNAL_FRACTION not in self.floating:
            raise ValueError("A background needs --signal-fraction, or --float signal_fraction.")
        value, error = 0.8 if value is None else value, self.signal_fraction_error
        constraint = None if error is None else (value, error)
        return {SIGNAL_FRACTION: Parameter(value, 0.0, 1.0, error is not None, constraint)}
