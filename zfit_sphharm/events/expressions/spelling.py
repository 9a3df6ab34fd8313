"""From ROOT's spelling to one that Python's parser reads with the same precedence."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator

import numpy as np

MAX_BRACKETS = 30

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<integer>0[xX][0-9a-fA-F]+|0[bB][01]+|\d[\d_]*(?![\d_.eEfF]))[uUlL]{0,3}
      | (?P<real>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?P<single>[fF])?
      | (?P<name>(?:[^\W\d]|%SYS%)(?:\w|::\w|\.|%SYS%)*\$?)
      | `(?P<quoted>[^`]+)`
      | (?P<operator>&&|\|\||\*\*|//|<<|>>|[<>=!]=|[-+*/%^&|~!<>=?:,()\[\]])
    )""",
    re.VERBOSE,
)
_LONG_NAME = re.compile(r"[\w./-]+")
_WORDS = {"true": "True", "false": "False", "kTRUE": "True", "kFALSE": "False"} | {
    word: word for word in ("True", "False", "and", "or", "not", "if", "else")
}
# C's ! binds as tightly as ~ and not as loosely as `not`, and TFormula's ^ as tightly as **. A unary plus, which has no
# effect of its own, marks the two so that the parser can tell them from a real ~ and **.
_OPERATORS = {"&&": "and", "||": "or", "!": "~ +", "^": "** +"}
_CLOSING = {"(": ")", "[": "]"}


def to_python(text: str, known: Collection[str]) -> tuple[str, list[str]]:
    """Python source in which name number i is written ``_i``, and those names.

    A name with slashes or dashes is one name if it is among the `known` ones, and else a quotient or a difference.
    """
    names: list[str] = []
    return " ".join(_group(_tokens(text.strip(), known, names), "", 0)), names


def _tokens(text: str, known: Collection[str], names: list[str]) -> Iterator[str]:
    position = 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None:
            raise ValueError(f"{text[position:].lstrip()[0]!r} has no meaning in it")
        position = token.end()
        if token["operator"]:
            yield _OPERATORS.get(token["operator"], token["operator"])
        elif token["single"]:
            with np.errstate(over="ignore"):
                rounded = float(np.float32(token["real"]))
            yield repr(rounded) if np.isfinite(rounded) else "1e999"
        elif token["integer"] or token["real"]:
            yield token["integer"] or token["real"]
        elif token["name"] in _WORDS:
            yield _WORDS[token["name"]]
        else:
            if token["name"]:
                names.append(_longest_known(text, token.start("name"), token["name"], known))
                position = token.start("name") + len(names[-1])
            else:
                names.append(token["quoted"])
            yield f"_{len(names) - 1}"


def _longest_known(text: str, start: int, name: str, known: Collection[str]) -> str:
    run = _LONG_NAME.match(text, start)
    candidate = run[0] if run else name
    while len(candidate) > len(name):
        if candidate in known:
            return candidate
        candidate = candidate[: max(candidate.rfind("/"), candidate.rfind("-"), 0)]
    return name


def _group(tokens: Iterator[str], closing: str, depth: int) -> list[str]:
    """The tokens up to the bracket `closing`, with each inner bracket as one token and the conditionals rewritten."""
    if depth > MAX_BRACKETS:
        raise ValueError(f"it is nested more than {MAX_BRACKETS} deep")
    done: list[str] = []
    argument: list[str] = []
    for token in tokens:
        if token == closing:
            break
        if token in _CLOSING.values():
            raise ValueError(f"a {token!r} closes nothing")
        if token in _CLOSING:
            argument.append(token + " ".join(_group(tokens, _CLOSING[token], depth + 1)) + _CLOSING[token])
        elif token == ",":
            done += [*_conditional(argument, depth), ","]
            argument = []
        else:
            argument.append(token)
    else:
        if closing:
            raise ValueError(f"a {closing!r} is missing")
    return done + _conditional(argument, depth)


def _conditional(tokens: list[str], depth: int) -> list[str]:
    """Rewrite ``c ? a : b`` as ``(a) if (c) else (b)``."""
    if "?" not in tokens:
        return tokens
    if depth > MAX_BRACKETS:
        raise ValueError(f"it is nested more than {MAX_BRACKETS} deep")
    question, unanswered = tokens.index("?"), 0
    for position in range(question, len(tokens)):
        unanswered += (tokens[position] == "?") - (tokens[position] == ":")
        if unanswered == 0:
            chosen = _conditional(tokens[question + 1 : position], depth + 1)
            otherwise = _conditional(tokens[position + 1 :], depth + 1)
            return ["(", *chosen, ") if (", *tokens[:question], ") else (", *otherwise, ")"]
    raise ValueError("a '?' has no ':'")
