"""Results of jobs as bytes that hold numbers and names, and never code; and digests of what they depend on.

A record is made of None, numbers, texts, lists, mappings by text, arrays, series and choices of an order.
"""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from .._typing import JSON
from ..detector import files
from ..harmonics.series import Series
from ..positive.order import OrderChoice

Record: TypeAlias = Any


def digest(*parts: object) -> str:
    """SHA-256 of records, and of dataclasses and tuples of such. The order within a mapping counts."""
    found = hashlib.sha256()

    def add(item: object) -> None:
        if dataclasses.is_dataclass(item):
            add({field.name: getattr(item, field.name) for field in dataclasses.fields(item)})
        elif isinstance(item, Mapping):
            add(["mapping", *item.items()])
        elif isinstance(item, list | tuple):
            found.update(f"[{len(item)}".encode())
            for element in item:
                add(element)
        elif isinstance(item, np.ndarray):
            found.update(f"<{item.dtype.str}{item.shape}".encode())
            found.update(np.ascontiguousarray(item).data)
        else:
            found.update(f"{json.dumps(item.item() if isinstance(item, np.generic) else item)},".encode())

    add(parts)
    return found.hexdigest()


def flattened(record: Record) -> tuple[JSON, list[np.ndarray]]:
    """Its structure, and its arrays as a file or a worker would return them, so that sums of them round alike."""
    arrays: list[np.ndarray] = []

    def visit(item: Record) -> JSON:
        match item:
            case np.ndarray():
                arrays.append(item if item.flags.forc else np.ascontiguousarray(item))
                return {"array": len(arrays) - 1}
            case Series(basis=basis):
                return {"basis": files.encode(Series(basis, np.empty((0, basis.size)))), "coeffs": visit(item.coeffs)}
            case OrderChoice():
                return files.encode(item)
            case Mapping():
                return {"mapping": {key: visit(value) for key, value in item.items()}}
            case list() | tuple():
                return list(map(visit, item))
        return item

    return visit(record), arrays


def restored(structure: JSON, arrays: list[np.ndarray]) -> Record:
    """The inverse of `flattened`."""
    match structure:
        case {"array": position}:
            return arrays[position]
        case {"basis": empty, "coeffs": coeffs}:
            return Series(files.decode(empty).basis, restored(coeffs, arrays))
        case {"type": "order"}:
            return files.decode(structure)
        case {"mapping": items}:
            return {key: restored(value, arrays) for key, value in items.items()}
        case list():
            return [restored(item, arrays) for item in structure]
    return structure


def to_bytes(record: Record) -> bytes:
    """An ``npz`` archive, whose first array is the structure as JSON."""
    structure, arrays = flattened(record)
    np.savez(buffer := io.BytesIO(), np.frombuffer(json.dumps(structure).encode(), np.uint8), *arrays)
    return buffer.getvalue()


def from_bytes(content: bytes) -> Record:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        structure, *arrays = (archive[f"arr_{i}"] for i in range(len(archive.files)))
    return restored(json.loads(structure.tobytes()), arrays)
