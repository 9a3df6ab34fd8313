"""The phrases that messages share."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping


def nearest(word: object, options: Collection[str]) -> str | None:
    """The option that a wrong word most likely stands for."""
    by_lower_case = {option.lower(): option for option in options}
    matches = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    return by_lower_case[matches[0]] if matches else None


def one_of(word: object, options: Collection[str], allowed: str | None = None) -> str:
    """``must be one of a, b, got 'c'. Did you mean a?`` `allowed` replaces the list."""
    match = nearest(word, options)
    allowed = allowed or f"one of {', '.join(options)}"
    return f"must be {allowed}, got {word!r}." + (f" Did you mean {match}?" if match else "")


def one_line(message: object, spellings: Mapping[str, str]) -> str:
    """A message of the library on one line, with its arguments spelt as the user gives them."""
    text = " ".join(str(message).split())
    for argument, spelling in spellings.items():
        text = text.replace(argument, spelling)
    return text
