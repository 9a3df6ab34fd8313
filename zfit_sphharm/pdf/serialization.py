"""The PDFs in zfit's JSON and HS3.

zfit stores the parameters, so that they stay shared with other PDFs. Every other argument of the constructor goes in
one versioned JSON string, where HS3 cannot mistake any text for the name of a variable.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Literal

import pydantic.v1 as pydantic
import zfit
from zfit.interface import ZfitParameter, ZfitSpace
from zfit.serialization import Serializer, SpaceRepr
from zfit.serialization.pdfrepr import BasePDFRepr
from zfit.serialization.serializer import convert_to_orm

from .._typing import JSON, Fields
from .._warnings import ReliabilityWarning
from ..detector.loading import from_json
from ..detector.model import DetectorModel
from ..folding.effects import Effect
from ..harmonics.expansion import Expansion
from ..harmonics.recording import Recording
from ..top.rate import Complex
from .angular import AngularPDF
from .folded import ComponentPDF, DetectorFoldedPDF
from .harmonic import SphericalHarmonicPDF
from .linear import LinearPDF, ProjectedPDF, recipe_of
from .parameters import as_parameter, current
from .positive import PositiveHarmonicPDF
from .spaces import box_of, make_space
from .top import PolarizedTopDecayPDF
from .variation import MeasuredVariation, Variation

FORMAT_VERSION = 1
_CLASSES = (
    AngularPDF,
    ComponentPDF,
    DetectorFoldedPDF,
    PolarizedTopDecayPDF,
    PositiveHarmonicPDF,
    ProjectedPDF,
    SphericalHarmonicPDF,
)
#: The class methods that a file may name.
_CONSTRUCTORS = ("from_amplitudes", "from_couplings", "from_wilson")


def _constructor(kind: str, name: str | None) -> Callable[..., LinearPDF]:
    cls = next((cls for cls in _CLASSES if cls.__name__ == kind), None)
    if cls is None or not (name is None or (name in _CONSTRUCTORS and hasattr(cls, name))):
        raise ValueError(f"This release has no {kind}{f'.{name}' if name else ''} to load. Upgrade zfit-sphharm.")
    return cls if name is None else getattr(cls, name)


def _encode(value: object, parameters: dict[str, ZfitParameter], outermost: LinearPDF) -> JSON:
    """JSON data for an argument. zfit parameters are put in ``parameters`` and referred to by name."""

    def each(items: Iterable[object]) -> list[JSON]:
        return [_encode(item, parameters, outermost) for item in items]

    match value:
        case ZfitParameter():
            # HS3 loses a parameter that the outermost PDF does not depend on, as a component does not on the others'.
            if not set(value.get_params(floating=None)) <= set(outermost.get_params(floating=None)):
                return {"constant": current(value)}
            parameters[value.name] = value
            return {"parameter": value.name}
        case LinearPDF():
            constructor, arguments = recipe_of(value)
            # An inner PDF's yield has no effect, and HS3 loses a constant one inside a sum.
            if value is not outermost:
                arguments["extended"] = (
                    False if isinstance(arguments["extended"], ZfitParameter) else arguments["extended"]
                )
            elif isinstance(arguments["extended"], zfit.param.ConstantParameter):
                arguments["extended"] = current(arguments["extended"])
            arguments = dict(zip(arguments, each(arguments.values()), strict=True))
            return {"pdf": type(value).__name__, "constructor": constructor, "arguments": arguments}
        case ZfitSpace():
            return {"space": [list(value.obs), *(limit.tolist() for limit in box_of(value))]}
        case DetectorModel():
            return {"detector": json.loads(value.to_json())}
        case MeasuredVariation():
            effects = {name: effect.to_json() for name, effect in value.effects.items()}
            return {
                "nuisance": _encode(value.parameter, parameters, outermost),
                "effects": effects,
                "noise": value.is_noise,
            }
        case Variation():
            return {"variation": each([value.parameter, value.up, value.down, *filter(None, [value.component])])}
        case Expansion():
            return {"expansion": value.to_json()}
        case Recording():
            return {"recording": value.to_json()}
        case Complex():
            return {"complex": each(value)}
        case Mapping() if any(isinstance(key, str) for key in value):
            return {"names": list(value), "items": each(value.values())}
        case Mapping():
            return {"keys": list(map(list, value)), "items": each(value.values())}
        case list() | tuple():
            return each(value)
    return value


def _decode(data: JSON, parameters: Mapping[str, ZfitParameter]) -> Any:
    """The argument that `_encode` was given, whose type the data decide."""

    def each(items: Iterable[JSON]) -> list[Any]:
        return [_decode(item, parameters) for item in items]

    match data:
        case {"parameter": name}:
            return parameters[name]
        case {"constant": number}:
            return as_parameter(number, "constant")
        case {"pdf": kind, "constructor": constructor, "arguments": arguments}:
            return _constructor(kind, constructor)(**dict(zip(arguments, each(arguments.values()), strict=True)))
        case {"space": [names, lower, upper]}:
            return make_space(names, lower, upper)
        case {"detector": document}:
            return from_json(json.dumps(document))
        case {"nuisance": parameter, "effects": effects, "noise": is_noise}:
            effects = {name: Effect.from_json(effect) for name, effect in effects.items()}
            return MeasuredVariation(_decode(parameter, parameters), effects, is_noise)
        case {"variation": items}:
            return Variation(*each(items))
        case {"expansion": terms}:
            return Expansion.from_json(terms)
        case {"recording": weights}:
            return Recording.from_json(weights)
        case {"complex": parts}:
            return Complex(*each(parts))
        case {"names": names, "items": items}:
            return dict(zip(names, each(items), strict=True))
        case {"keys": keys, "items": items}:
            return dict(zip(map(tuple, keys), each(items), strict=True))
        case list():
            return each(data)
    return data


class _LinearPDFRepr(BasePDFRepr):
    _implementation: ClassVar[type[LinearPDF] | None] = None
    x: list[SpaceRepr]
    parameters: dict[str, Serializer.types.ParamTypeDiscriminated]
    settings: str

    @pydantic.root_validator(pre=True)
    def convert_params(cls, values: Fields) -> Fields:
        if not cls.orm_mode(values):
            return values
        pdf: LinearPDF = values["hs3"].obj
        parameters: dict[str, ZfitParameter] = {}
        settings = json.dumps({"format_version": FORMAT_VERSION} | _encode(pdf, parameters, pdf))
        axes = [pdf.space.with_obs(name) for name in pdf.obs]
        return {"x": axes, "parameters": parameters, "settings": settings}

    def _to_orm(self, init: Fields) -> LinearPDF:
        settings = json.loads(init["settings"])
        if settings["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"The PDF has format version {settings['format_version']}, newer than the version {FORMAT_VERSION} "
                "that this release reads. Upgrade zfit-sphharm."
            )
        return _decode(settings, {name: convert_to_orm(item) for name, item in init["parameters"].items()})


class AngularRepr(_LinearPDFRepr):
    _implementation = AngularPDF
    hs3_type: Literal["AngularPDF"] = pydantic.Field("AngularPDF", alias="type")


class SphericalHarmonicRepr(_LinearPDFRepr):
    _implementation = SphericalHarmonicPDF
    hs3_type: Literal["SphericalHarmonicPDF"] = pydantic.Field("SphericalHarmonicPDF", alias="type")


class PositiveHarmonicRepr(_LinearPDFRepr):
    _implementation = PositiveHarmonicPDF
    hs3_type: Literal["PositiveHarmonicPDF"] = pydantic.Field("PositiveHarmonicPDF", alias="type")


class PolarizedTopDecayRepr(_LinearPDFRepr):
    _implementation = PolarizedTopDecayPDF
    hs3_type: Literal["PolarizedTopDecayPDF"] = pydantic.Field("PolarizedTopDecayPDF", alias="type")


class DetectorFoldedRepr(_LinearPDFRepr):
    _implementation = DetectorFoldedPDF
    hs3_type: Literal["DetectorFoldedPDF"] = pydantic.Field("DetectorFoldedPDF", alias="type")


class ComponentRepr(_LinearPDFRepr):
    _implementation = ComponentPDF
    hs3_type: Literal["FoldedComponentPDF"] = pydantic.Field("FoldedComponentPDF", alias="type")


class ProjectedRepr(_LinearPDFRepr):
    _implementation = ProjectedPDF
    hs3_type: Literal["ProjectedHarmonicPDF"] = pydantic.Field("ProjectedHarmonicPDF", alias="type")


if Serializer.is_initialized:
    for _cls in _CLASSES:
        _cls.get_repr().update_forward_refs()
    warnings.warn(
        "zfit had saved or loaded something before zfit_sphharm was imported, which fixed the PDFs that it knows. "
        "To save or load these PDFs inside sums, products and losses, import zfit_sphharm first.",
        ReliabilityWarning,
        stacklevel=2,
    )
