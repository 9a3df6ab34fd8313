import json
import os
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import zfit_sphharm as sph
from zfit_sphharm.detector import files
from zfit_sphharm.detector.interface import shape_of, transfer_of
from zfit_sphharm.harmonics.basis import make_basis
from zfit_sphharm.harmonics.series import Series
from zfit_sphharm.top import rate

#: Fits to the package's simulator, written by the first release. They must stay readable, so never write them anew.
FORMAT_1 = Path(__file__).parent / "format1"
POINT, NEARBY = np.array([[0.3, -0.4, 1.0]]), np.array([[0.2, -0.5, 1.3]])

STORED = {
    "background": (sph.BackgroundModel, 1, 0.05451929772, 7.761992119e-06),
    "efficiency": (sph.EfficiencyModel, 1, 0.5893718124, 0.0009945561369),
    "resolution": (sph.ResolutionExpansion, 16, 1.614607524, 0.000685544375),
    "migration": (sph.MigrationModel, 1, 0.8052182968, 4.370383877e-05),
    "response": (sph.DetectorResponse, 1, 0.05998382707, 0.003898350547),
}
KNOWN = [
    sph.BackgroundModel({(1, 1): 0.01 / 3, (2, -1): 1e-300}, covariance=1e-6 * np.eye(2)),
    sph.EfficiencyModel({(0, 0, 0): 1.0, (1, 2, 1): 0.01j}),
    sph.ResolutionExpansion.from_width(0.3),
    sph.MigrationModel({(1, 1, 1, -1): 0.1}),
    sph.DetectorResponse({(0, 0): {(0, 0, 0): 0.5}, (1, 0): {(1, 1, 1): 0.1}}),
]


def probe(model):
    """A value and a variance that between them depend on the layout of the stored arrays."""
    if isinstance(model, sph.DetectorResponse):
        terms = transfer_of(model).view(2).terms.combine(transfer_of(model).in_true_basis(rate.term_series()))
        functions = Series(make_basis("spherical", 1), np.cos(np.arange(40.0)).reshape(1, 10, 4))
        return terms(POINT[:, 1:]).sum(), transfer_of(model).covariance_of(functions)[0, 0]
    if isinstance(model, sph.MigrationModel):
        return model(POINT, NEARBY)[0], model.covariance[27, 27]
    return model(POINT if model.n_angles == 3 else [0.9])[0], model.covariance[2, 2]


@pytest.fixture
def document():
    return json.loads((FORMAT_1 / "background.json").read_text())


@pytest.mark.parametrize("name", STORED)
def test_format_1_stays_readable(name):
    kind, l_max, *values = STORED[name]
    model = sph.load(FORMAT_1 / f"{name}.json")
    assert (type(model), model.l_max) == (kind, l_max)
    assert probe(model) == pytest.approx(values, rel=1e-7, abs=0)
    assert json.loads(model.to_json()) == json.loads((FORMAT_1 / f"{name}.json").read_text())


@pytest.mark.parametrize("suffix", ["", "-leverage"])
def test_format_1_comes_back_with_and_without_its_optional_fields(suffix):
    for path in (FORMAT_1 / f"{slot}{suffix}.json" for slot in ("response", "background")):
        assert json.loads(sph.load(path).to_json()) == json.loads(path.read_text())


@pytest.mark.parametrize("model", KNOWN, ids=lambda model: type(model).__name__)
def test_known_coefficients_come_back_exactly(model, tmp_path):
    model.save(tmp_path / "model.json")
    back = sph.load(str(tmp_path / "model.json"))
    assert (type(back), back.coeffs, repr(back)) == (type(model), model.coeffs, repr(model))
    assert list(tmp_path.iterdir()) == [tmp_path / "model.json"]


def test_a_fit_comes_back_exactly(toy, tmp_path):
    model = sph.BackgroundModel.fit(toy.draw(lambda x: 1 + x[:, 0], 500))
    model.save(tmp_path / "model.json")
    back = sph.load(tmp_path / "model.json")
    assert (back.coeffs, back.order, back.log_likelihood) == (model.coeffs, model.order, model.log_likelihood)
    assert_array_equal(back.covariance, model.covariance)
    assert_array_equal(shape_of(back).measured(2).coeffs, shape_of(model).measured(2).coeffs)


def test_a_subclass_is_saved_as_its_kind(tmp_path):
    class Mine(sph.BackgroundModel):
        pass

    Mine({1: 0.1}).save(tmp_path / "model.json")
    assert type(sph.load(tmp_path / "model.json")) is sph.BackgroundModel


def test_the_schema_is_valid_and_refuses_a_missing_field(document):
    jsonschema.Draft202012Validator.check_schema(files.schema())
    del document["model"]["series"]
    with pytest.raises(jsonschema.ValidationError, match="'series' is a required property"):
        jsonschema.validate(document, files.schema())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_layout_encoding_and_the_spelling_of_numbers_do_not_matter(document, tmp_path, encoding):
    text = json.dumps(json.loads(json.dumps(document), parse_int=float), indent=1, sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "model.json").write_bytes(text.encode(encoding))
    assert json.loads(sph.load(tmp_path / "model.json").to_json()) == document


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "model.json"
    KNOWN[0].save(path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        KNOWN[1].save(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], KNOWN[0].to_json())


def test_paths_that_cannot_be_written(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"the folder .*absent does not exist"):
        KNOWN[0].save(tmp_path / "absent" / "model.json")
    with pytest.raises(IsADirectoryError, match="it is a folder"):
        KNOWN[0].save(tmp_path)


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["format"], "other", "not a detector file"),
        (["format_version"], 2, "version 2, newer .* Upgrade"),
        (["format_version"], "1", r"damaged at \$.format_version"),
        (["kind"], "os.system", r"damaged at \$.kind"),
        (["kind"], "DetectorResponse", r"damaged at \$.model"),
        (["model", "series", "values", 3], 0.5, "does not match its checksum"),
        (["model", "series", "values", 3], float("nan"), "damaged"),
        (["model", "series", "values", 3], "x", "damaged"),
        (["model", "series", "degrees"], [2, 10**9], "does not match its checksum"),
    ],
)
def test_changed_content_is_refused(document, tmp_path, keys, value, message):
    parent = document
    for key in keys[:-1]:
        parent = parent[key]
    parent[keys[-1]] = value
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"model.json .*{message}"):
        sph.load(tmp_path / "model.json")


@pytest.mark.parametrize(
    "content", [b"", b"[]", b"root\x00\xff\xfe", b"[" * 100_000, KNOWN[0].to_json()[:-40].encode()], ids=len
)
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "model.json").write_bytes(content)
    with pytest.raises(ValueError, match=r"model\.json is .*not a detector file"):
        sph.load(tmp_path / "model.json")
