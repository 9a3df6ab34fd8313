"""A file as people save and type it reads the same, or is refused with its line."""

import codecs

import pytest

from zfit_sphharm.analysis.config.document import read_document

TEXT = "# Größe\nname: µ\nlist:\n  - a # one\n  - {b: c}\n"
CONTENT = {"name": "µ", "list": ["a", {"b": "c"}]}
LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))


@pytest.fixture
def read(tmp_path):
    def read(content):
        (path := tmp_path / "a.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_document(path)

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(read, encoding, newline):
    document = read(TEXT.replace("\n", newline).encode(encoding))
    assert document.content == CONTENT
    assert document.where(("list", 1, "b")).endswith("a.yaml:5: list[1].b")


def test_a_big_endian_mark_and_a_code_page_in_a_comment(read):
    assert read(codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be")).content == CONTENT
    assert read("# Größe\na: b\n".encode("cp1252")).content == {"a": "b"}


def test_tabs_that_do_not_indent_are_white_space(read):
    assert read("a:\tb\t# c\n\t\n\t# d\ne: [f,\tg]\t\n").content == {"a": "b", "e": ["f", "g"]}


def test_no_break_spaces_are_spaces(read):
    assert read(TEXT.replace(" ", "\N{NO-BREAK SPACE}")).content == CONTENT


def test_no_type_is_guessed_but_booleans_and_null(read):
    words = ["no", "on", "010", "1_000", "1:30", "1e4", "2018-01-01", ".inf", "="]
    assert read("".join(f"{word}: {word}\n" for word in words)).content == {word: word for word in words}
    assert read("true: [True, false, ~, null, 'true']").content == {"true": [True, False, None, None, "true"]}


def test_anchors_and_merge_keys(read):
    document = read("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc:\n  x: 3\n  <<: [*a, *b]\nd: *b\n")
    assert document.content["c"] == {"x": "3", "y": "1", "z": "2"}
    assert document.content["d"] == document.content["b"]
    assert document.lines["c", "z"] == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a:\n  b: 1\n  c: 2\n  b: 3\n", r":4: a\.b: a key may be given once, but this one is on line 2 too"),
        ("a:\n\tb: 1\n", ":2: YAML is indented with spaces, got a tab"),
        ("a: 1\ncut: %SYS%_pass\n", ":2: .*starts with %, put the value in quotes"),
        ("files: *.root\n", r":1: .*starts with \*, put the value in quotes"),
        ("cut: !veto && pass\n", ":1: .*starts with !.*in quotes"),
        ("cut: ! veto\n", ":1: .*starts with !.*in quotes"),
        ("a: !!python/name:os.getcwd\n", "tags are not allowed"),
        ("weight: a > 1 ? b : c\n", ":1: .*in quotes"),
        ("branches: {lep: Muon[0]}\n", ":1: .*a bracket, put the value in quotes"),
        ("a:\n    b: 1\n  c: 2\n", ":3: .*check the indentation"),
        ("a: 'b\nc: d\n", "quoted scalar from line 1"),
        ("```yaml\na: 1\n```\n", ":1: .*fence of Markdown"),
        ("a: 1\n---\nb: 2\n", ":2: .*single document"),
        ("a: 1\nb: \x07\n", ":2: must be text"),
        ("a: 1\nb: größe\n".encode("cp1252"), ":2: b: .*save the file as UTF-8"),
        ("a: {<<: 3}\n", "<< must be followed by"),
        ("[a]: b\n", ":1: a key must be a name"),
        ("a: &a [*a]\n", "refer to itself"),
        ("a: &a {<<: *a}\n", "refer to itself"),
        pytest.param(LAUGHS, "too large", id="aliases that multiply"),
        pytest.param("[" * 600, "nested too deeply", id="deep"),
        ("# nothing\n", "the file is empty"),
        (b"root\0\0\xf5", "must be a configuration in YAML"),
    ],
)
def test_what_cannot_be_read_names_its_line_and_the_cure(read, content, message):
    with pytest.raises(ValueError, match=message) as error:
        read(content)
    assert "a.yaml" in str(error.value)
    assert "\n" not in str(error.value)


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"b\.yaml: the configuration cannot be read"):
        read_document(tmp_path / "b.yaml")
