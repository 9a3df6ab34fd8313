"""The content of ``result.json`` as a submission to HEPData."""

from __future__ import annotations

import contextlib
import itertools
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import TypeAlias

from .._checks import require
from .._typing import Fields
from .._warnings import ReliabilityWarning
from .plan import LEVELS, METHODS

Cell: TypeAlias = float | str | None

#: The name under which hepdata-lib writes the archive to upload.
ARCHIVE = "submission.tar.gz"
#: The files of the tables that an earlier export may have had, and a later one not.
OPTIONAL_TABLE = re.compile(r"(scan_\d+(_lower|_upper)?|(covariance_of_)?coefficients)\.yaml")
#: hepdata-lib rounds to five digits unless told otherwise, which can leave a covariance that is not positive.
_DIGITS = 20
_ASIMOV = "Expected from the Asimov data set, and NOT a measurement. "


@dataclass(frozen=True)
class _Column:
    name: str
    values: Sequence[Cell]
    #: By their source.
    errors: Mapping[str, Sequence[float | None]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Table:
    name: str
    description: str
    independent: Sequence[_Column]
    dependent: Sequence[_Column]


def library() -> ModuleType:
    return require("hepdata_lib", "hepdata")


def submission_files(content: Fields) -> dict[str, bytes]:
    """The tables, ``submission.yaml`` and the `ARCHIVE` of them all, by name."""
    lib, label = library(), _ASIMOV * content["asimov"]
    submission = lib.Submission()
    submission.comment = (
        f"{label}An angular analysis of top decays by zfit-sphharm {content['versions']['zfit-sphharm']}."
    )
    submission.comment += " The fit did NOT converge." * (not content["fit"]["converged"])
    if left_out := content["systematics_left_out"]:
        submission.comment += f" The errors are WITHOUT the systematics {', '.join(left_out)}."
    for own in _tables(content):
        table = lib.Table(own.name)
        table.description, table.location = label + own.description, "result.json"
        for columns, is_independent in ((own.independent, True), (own.dependent, False)):
            for column in columns:
                table.add_variable(_variable(lib, column, is_independent))
        submission.add_table(table)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # the archive goes to the working folder
        submission.create_files(".", validate=False)
        return {path.name: path.read_bytes() for path in sorted(Path().iterdir())}


def _variable(lib: ModuleType, column: _Column, is_independent: bool) -> object:
    variable = lib.Variable(
        column.name, is_independent=is_independent, is_binned=False, zero_uncertainties_warning=False
    )
    variable.values, variable.digits = ["-" if value is None else value for value in column.values], _DIGITS
    for source, errors in column.errors.items():
        uncertainty = lib.Uncertainty(source)
        uncertainty.values = errors
        variable.add_uncertainty(uncertainty)
    return variable


def _tables(content: Fields) -> Iterator[_Table]:
    yield _parameters(content)
    names, total = content["covariance"]["names"], content["covariance"]["total"]
    yield _covariance("Covariance", "parameter", names, total)
    for number, entry in enumerate(content["intervals"], 1):
        if entry["failure"] is not None:
            _warn_of_gap(f"interval {number}", entry["failure"])
        elif entry["method"] == "cls":
            yield from (_limit(number, entry, side) for side in entry["scans"])
        else:
            yield _scan(number, entry)
    if (unfolded := content["unfolded"])["failure"] is not None:
        _warn_of_gap("unfolded coefficients", unfolded["failure"])
    else:
        yield from _unfolded(unfolded)


def _warn_of_gap(subject: str, reason: str) -> None:
    warnings.warn(f"The export to HEPData has no {subject}: {reason}", ReliabilityWarning, stacklevel=5)


def _parameters(content: Fields) -> _Table:
    derived = {name: entry for name, entry in content["derived"].items() if not entry["determined_by_fixed"]}
    entries, split = content["parameters"] | derived, content["breakdown"]
    sources = dict.fromkeys(source for name in entries for source in split[name])
    errors = {source: [split[name].get(source) for name in entries] for source in sources}
    values = [entry["value"] if entry["measurable"] else None for entry in entries.values()]
    text = "The fitted parameters and the quantities derived from them. The errors add in quadrature."
    if content["fixed"]:
        text += f" Fixed: {', '.join(f'{name} = {value:g}' for name, value in content['fixed'].items())}."
    if at_limit := [name for name, entry in entries.items() if entry["at_limit"]]:
        text += f" At a limit, where the error gives no interval: {', '.join(at_limit)}."
    return _Table("Parameters", text, [_Column("parameter", list(entries))], [_Column("value", values, errors)])


def _covariance(name: str, kind: str, names: Sequence[str], matrix: Sequence[Sequence[float | None]]) -> _Table:
    rows, columns = zip(*itertools.product(names, repeat=2), strict=True)
    axes = [_Column(f"first {kind}", rows), _Column(f"second {kind}", columns)]
    cells = _Column("covariance", [cell for row in matrix for cell in row])
    return _Table(name, f"The total covariance of the {kind}s.", axes, [cells])


def _describe(entry: Fields) -> str:
    text = f"The {METHODS[entry['method']]} scan of {' and '.join(entry['parameters'])}."
    if "toys" in entry:
        text += f" It has {entry['toys']} toys at each point within 5 standard deviations."
    return text + "".join(f" {level} CL: {entry[level]}." for level in LEVELS if level in entry)


def _scan(number: int, entry: Fields) -> _Table:
    scan, names = entry["scan"], entry["parameters"]
    points = zip(*itertools.product(*scan["grids"]), strict=True)
    columns = [
        _Column(title, scan[key] if len(names) == 1 else [cell for row in scan[key] for cell in row])
        for title, key in ((r"$-2\Delta\ln L$", "statistic"), ("p-value", "p_values"))
    ]
    return _Table(f"Scan {number}", _describe(entry), list(map(_Column, names, points)), columns)


def _limit(number: int, entry: Fields, side: str) -> _Table:
    scan, (name,) = entry["scans"][side], entry["parameters"]
    titles = {"cls": "CLs", "expected": "expected CLs"}
    titles |= {f"expected_{k}{n}": f"expected CLs {s}{n} sigma" for n in (1, 2) for k, s in (("m", "-"), ("p", "+"))}
    text = (
        f"{_describe(entry)} This is its {side} side. The expected values hold for {name} = {entry['alternative']:g}."
    )
    columns = [_Column(title, scan[key]) for key, title in titles.items()]
    return _Table(f"Scan {number} {side}", text, [_Column(name, scan["grid"])], columns)


def _unfolded(unfolded: Fields) -> Iterator[_Table]:
    names, covariance = [str(tuple(label)) for label in unfolded["labels"]], unfolded["covariance"]
    kinds = {
        2: ("(l, m)", "spherical harmonics"),
        3: ("(k, l, m)", "M-functions"),
        4: ("(k, n, l, m)", "Wigner functions"),
    }
    index, basis = kinds[len(unfolded["labels"][0])]
    text = (
        f"The coefficients of the true angular density in real, orthonormal {basis}, unfolded with no model of the "
        "decay. The first is fixed by the normalisation."
    )
    errors = {"total": [row[i] ** 0.5 for i, row in enumerate(covariance)]}
    yield _Table("Coefficients", text, [_Column(index, names)], [_Column("coefficient", unfolded["values"], errors)])
    yield _covariance("Covariance of coefficients", "coefficient", names, covariance)
