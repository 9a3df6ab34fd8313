"""The file format of the detector models: versioned JSON that holds numbers and names, and never code."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
import math
from importlib import resources
from typing import Any

import numpy as np

from .._typing import JSON, Fields
from ..harmonics.basis import Basis, make_basis
from ..harmonics.series import Series
from ..positive.order import OrderChoice

FORMAT = "zfit-sphharm"
FORMAT_VERSION = 1
#: The fields that a file leaves out if they are None.
_OPTIONAL = ("leverage", "marginals", "noise", "fine_moments")


def encode(value: object) -> JSON:
    """A model's fields as JSON data."""
    match value:
        case Series(basis=basis) if basis.family is not None:
            return {"type": "series", "family": basis.family, "degrees": list(basis.family_degrees)} | _numbers(value)
        case Series(basis=basis):
            layout = {"axes": basis.axes, "degrees": list(basis.degrees), "blocks": list(map(list, basis.blocks))}
            return {"type": "blocks"} | layout | _numbers(value)
        case np.ndarray():
            return {"type": "array"} | _numbers(value)
        case OrderChoice():
            return {"type": "order"} | dataclasses.asdict(value) | {"scores": list(map(list, value.scores.items()))}
        case dict():
            return {name: encode(item) for name, item in value.items() if item is not None or name not in _OPTIONAL}
        case list():
            return list(map(encode, value))
    return value


def _numbers(value: Series | np.ndarray) -> dict[str, JSON]:
    array = value.coeffs if isinstance(value, Series) else value
    return {"shape": list(array.shape), "values": array.ravel().tolist()}


def _integers(numbers: list[float]) -> tuple[int, ...]:
    """JSON does not tell 2 from 2.0, and some tools write the latter."""
    return tuple(map(int, numbers))


def decode(data: JSON) -> Any:
    """The inverse of `encode`."""
    match data:
        case {"type": "order"}:
            return OrderChoice(int(data["l_max"]), data["criterion"], {int(l): float(s) for l, s in data["scores"]})
        case {"type": kind, "shape": shape, "values": values}:
            array = np.array(values, float).reshape(_integers(shape))
            if not np.isfinite(array).all():
                raise ValueError("an array holds NaN or inf")
            if kind == "blocks":
                return Series(
                    Basis(data["axes"], _integers(data["degrees"]), tuple(map(_integers, data["blocks"]))), array
                )
            return Series(make_basis(data["family"], *_integers(data["degrees"])), array) if kind == "series" else array
        case dict():
            return {name: decode(item) for name, item in data.items()}
        case list():
            return list(map(decode, data))
    return data


def _checksum(data: JSON) -> str:
    """SHA-256 of the content. It does not depend on the layout, the order of keys or the spelling of numbers."""
    digest = hashlib.sha256()

    def add(item: JSON) -> None:
        if isinstance(item, dict):
            for name in sorted(item):
                add(name)
                add(np.array(item[name], float) if name == "values" else item[name])
        elif isinstance(item, list):
            for element in item:
                add(element)
        elif item is None or isinstance(item, str):
            digest.update(json.dumps(item).encode())
        else:
            digest.update((np.asarray(item, float) + 0.0).astype("<f8").tobytes())

    add(data)
    return digest.hexdigest()


def dumps(kind: str, fields: Fields) -> str:
    model = encode(fields)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": kind, "checksum": _checksum(model)}
    return json.dumps(header | {"model": model}, allow_nan=False) + "\n"


@functools.cache
def schema() -> dict[str, JSON]:
    return json.loads(resources.files(__package__).joinpath("schema.json").read_text(encoding="utf-8"))


def loads(text: str | bytes, source: str) -> tuple[str, Fields]:
    """The kind and the fields of a saved model. ``source`` is what errors call it."""
    import jsonschema

    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is damaged or not a detector file: it is not valid JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{source} is not a detector file: it must have "format": "{FORMAT}".')
    version = document.get("format_version")
    if isinstance(version, int | float) and FORMAT_VERSION < version < math.inf:
        raise ValueError(
            f"{source} has format version {version}, newer than the version {FORMAT_VERSION} that this release "
            "reads. Upgrade zfit-sphharm."
        )
    problem = jsonschema.exceptions.best_match(jsonschema.Draft202012Validator(schema()).iter_errors(document))
    if problem is not None:
        message = problem.message if len(problem.message) < 200 else f"it fails the schema's {problem.validator!r} rule"
        raise ValueError(f"{source} is damaged at {problem.json_path}: {message}.")
    try:
        if _checksum(document["model"]) != document["checksum"]:
            raise ValueError("its content does not match its checksum")
        return document["kind"], decode(document["model"])
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise ValueError(f"{source} is damaged: {error}.") from None
