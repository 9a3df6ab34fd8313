"""The phrases that messages share."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

from .._checks import nearest_names


def one_of(word: object, options: Collection[str], allowed: str | None = None) -> str:
    """``must be one of a, b, got 'c'. Did you mean a?`` `allowed` replaces the list."""
    allowed = allowed or f"one of {', '.join(options)}"
    return f"must be {allowed}, got {word!r}." + "".join(f" Did you mean {m}?" for m in nearest_names(word, options))


def one_line(message: object, spellings: Mapping[str, str]) -> str:
    """A message of the library on one line, with its arguments spelt as the user gives them."""
    text = " ".join(str(message).split())
    for argument, spelling in spellings.items():
        text = text.replace(argument, spelling)
    return text


def renamed(text: str, names: Mapping[str, str]) -> str:
    """With other names in place of some whole words."""
    return re.sub(r"\w([\w.-]*\w)?", lambda word: names.get(word[0], word[0]), text)
