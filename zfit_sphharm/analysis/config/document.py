"""A YAML file as plain data that remembers the line of each key.

YAML guesses types, and so reads ``no`` as false, ``010`` as 8 and ``1e4`` as text. Here nothing is guessed but
``true``, ``false`` and ``null``: every other value stays text, and the key that it stands under says what it must be.
Tags are refused, so nothing is ever constructed from the file.
"""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import yaml

from ..wording import one_of

#: The keys and list positions that lead to a value.
Place: TypeAlias = tuple[str | int, ...]

_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: Far beyond any analysis, and reached quickly by aliases that multiply or refer to themselves.
_MOST_VALUES, _DEEPEST, _MOST_BYTES = 200_000, 20, 10_000_000
_QUOTE = "put the value in quotes"


@dataclass(frozen=True)
class Document:
    """The content of a configuration, from a file or from a mapping."""

    content: object
    #: How messages call it, and what its paths are relative to.
    name: str = "configuration"
    folder: Path = Path()
    lines: Mapping[Place, int] = field(default_factory=dict)

    def where(self, place: Place) -> str:
        """``file:line: path.of.the.key``. A key that is absent has the line of the section that lacks it."""
        line = next((self.lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in self.lines), None)
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in place).removeprefix(".")
        return ": ".join(filter(None, [self.name if line is None else f"{self.name}:{line}", keys]))

    def error(self, place: Place, message: str) -> ValueError:
        return ValueError(f"{self.where(place)}: {message}")

    @contextmanager
    def at(self, *place: str) -> Iterator[None]:
        """Give the errors of a check their place."""
        try:
            yield
        except ValueError as error:
            raise self.error(place, str(error)) from None

    def check_names(self, place: Place, names: list[str], known: Collection[str]) -> None:
        """Refuse a list with an unknown name, or with one twice."""
        for i, name in enumerate(names):
            if name not in known:
                raise self.error((*place, i), one_of(name, known))
            if name in names[:i]:
                raise self.error((*place, i), f"a name may be listed once, got {name} again")


def read_document(path: str | os.PathLike[str]) -> Document:
    name = os.fspath(path)
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise type(error)(f"{name}: the configuration cannot be read: {error.strerror}") from None
    if len(content) > _MOST_BYTES or content.startswith((b"root\0", b"PAR1")):
        raise ValueError(f"{name}: must be a configuration in YAML, got a file of another kind")
    text = _decode(content)
    try:
        root = yaml.compose(text, _Composer)
    except yaml.MarkedYAMLError as error:
        raise ValueError(f"{name}:{_describe(error, text.split(chr(10)))}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ValueError(f"{name}:{line}: must be text, got the character {text[error.position]!r}") from None
    except RecursionError:
        raise ValueError(f"{name}: the file is nested too deeply") from None
    if root is None:
        raise ValueError(f"{name}: the file is empty; `zfit-sphharm demo --full` writes one to start from")
    builder = _Builder(name)
    return Document(builder.build(root, ()), name, Path(path).expanduser().parent, builder.lines)


def _decode(content: bytes) -> str:
    """Bytes that are not of the encoding become U+FFFD, which does no harm in a comment."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:  # UTF-16 with no mark: the first character is ASCII
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = re.sub(r"\r\n?", "\n", content.decode(encoding, "replace"))
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # what copying from a web page makes of spaces
    # A tab is white space to YAML wherever it does not indent, but PyYAML refuses it there too.
    return re.sub(r"(?m)^[ \t]*(#.*)?$|(?<=\S).*", lambda match: match[0].replace("\t", " "), text)


class _Composer(yaml.BaseLoader):
    """Refuses tags, with which ``cut: ! passed`` would lose its negation without a word."""

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        event = self.peek_event()
        if getattr(event, "tag", None) is not None:
            problem = f"a value that starts with ! is a tag to YAML, and tags are not allowed; {_QUOTE}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)
        return super().compose_node(parent, index)


def _describe(error: yaml.MarkedYAMLError, lines: list[str]) -> str:
    """``line: what is wrong``, with advice for the slips that people make."""
    mark = error.problem_mark or error.context_mark
    assert mark is not None
    line, problem = lines[min(mark.line, len(lines) - 1)], error.problem or ""
    if re.match(r" *\t", line):
        return f"{mark.line + 1}: YAML is indented with spaces, got a tab"
    if line.startswith("```"):
        return f"{mark.line + 1}: this line is a fence of Markdown, and no YAML; remove it"
    if error.context and error.context_mark and "block" not in error.context:
        begin = "" if error.context_mark.line == mark.line else f" from line {error.context_mark.line + 1}"
        problem = f"{error.context}{begin}, {problem}"
    if special := re.search(r"(?::|-) +([%!*&@`|>])", line):
        problem += f"; if a value starts with {special[1]}, {_QUOTE}"
    elif "mapping values" in problem or "flow" in problem:
        problem += f"; check the indentation, or if a value holds ': ', a comma or a bracket, {_QUOTE}"
    elif "block end" in problem:
        problem += "; check the indentation and the quotes"
    return f"{mark.line + 1}: not valid YAML: {problem}"


class _Builder:
    """Turns nodes into dicts, lists and text, and notes where each was."""

    def __init__(self, name: str) -> None:
        self.lines: dict[Place, int] = {}
        self._document, self._count = Document(None, name, lines=self.lines), 0

    def build(self, node: yaml.Node, place: Place) -> object:
        self._spend(place, len(place))
        if isinstance(node, yaml.MappingNode):
            content = {}
            for key, (line, value) in self._entries(node, place, 0).items():
                self.lines[*place, key] = line
                content[self._text(key, (*place, key))] = self.build(value, (*place, key))
            return content
        if isinstance(node, yaml.SequenceNode):
            self.lines.update({(*place, i): item.start_mark.line + 1 for i, item in enumerate(node.value)})
            return [self.build(item, (*place, i)) for i, item in enumerate(node.value)]
        assert isinstance(node, yaml.ScalarNode)
        text = self._text(node.value, place)
        return _WORDS.get(text.lower(), text) if node.style is None else text

    def _entries(self, node: yaml.Node, place: Place, depth: int) -> dict[str, tuple[int, yaml.Node]]:
        """The line and the value of each key. A mapping's own keys win over those that ``<<`` merges in."""
        self._spend(place, depth)
        if not isinstance(node, yaml.MappingNode):
            raise self._document.error(place, "<< must be followed by the alias of a mapping, or by a list of such")
        own: dict[str, tuple[int, yaml.Node]] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise ValueError(f"{self._document.name}:{line}: a key must be a name, got a list or a mapping")
            if key.value in own:
                self.lines[*place, key.value] = line
                message = f"a key may be given once, but this one is on line {own[key.value][0]} too"
                raise self._document.error((*place, key.value), message)
            own[key.value] = line, value
        if "<<" in own:
            merged = own.pop("<<")[1]
            for other in merged.value if isinstance(merged, yaml.SequenceNode) else [merged]:
                own |= {key: entry for key, entry in self._entries(other, place, depth + 1).items() if key not in own}
        return own

    def _text(self, text: str, place: Place) -> str:
        if "\ufffd" in text:
            raise self._document.error(place, f"{text!r} is in an unknown encoding; save the file as UTF-8")
        return text

    def _spend(self, place: Place, depth: int) -> None:
        self._count += 1
        if self._count > _MOST_VALUES or depth > _DEEPEST:
            raise self._document.error(place[:2], "too deep or too large; does an alias refer to itself?")
