"""The error that names an option, and the suggestions that go with a wrong name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from .._checks import nearest_names

#: The path of an option of `read_events`, such as ``("branches", "bjet")``.
Option: TypeAlias = tuple[str, ...]


class OptionError(ValueError):
    """One option of `read_events` is wrong, or does not suit a file.

    Attributes
    ----------
    option
        Its path, such as ``("cut",)``, ``("branches", "bjet")`` or ``("truth", "match")``.
    """

    def __init__(self, message: str, option: Option = ()) -> None:
        super().__init__(message)
        self.option = option


@contextmanager
def blaming(option: Option) -> Iterator[None]:
    """Turn a ValueError into an `OptionError` that begins with the name of the option."""
    try:
        yield
    except OptionError:
        raise
    except ValueError as error:
        raise OptionError(f"{describe_option(option)}: {error}", option) from None


@contextmanager
def located(label: str) -> Iterator[None]:
    """Put the name of a file or tree before the message of a ValueError."""
    try:
        yield
    except OptionError as error:
        raise OptionError(f"{label}: {error}", error.option) from None
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None


def describe_option(option: Option) -> str:
    """An option as it is written in Python, such as ``branches['bjet']``."""
    return option[0] + "".join(f"[{key!r}]" for key in option[1:])


def describe_missing(branch: str, names: Iterable[str]) -> str:
    return f"there is no branch {branch!r}; {nearest(branch, names)}"


def nearest(name: str, names: Iterable[str]) -> str:
    return f"the nearest names are {', '.join(nearest_names(name, names, n=3, cutoff=0)) or 'none'}"


def summarise(labels: Iterable[str]) -> str:
    first, *others = labels
    return f"{first} and {len(others)} more" if others else first
