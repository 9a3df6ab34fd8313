"""From a text to nodes. Only what is listed here is an expression, and everything else is refused."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Collection, Sequence
from itertools import pairwise

from ..errors import nearest
from .functions import ALIASES, SIGNATURES
from .nodes import Branch, Call, Node, Number
from .spelling import to_python

MAX_LENGTH, MAX_DEPTH, MAX_NODES = 4000, 100, 4000

_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.LShift: "<<",
    ast.RShift: ">>",
    ast.And: "&&",
    ast.Or: "||",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_NAMESPACE = re.compile(r"^(?:(?:ROOT|VecOps|TMath|TVector2|std)::)+|^(?:np|numpy|ak|awkward|math)\.")
_PI = ("pi", "np.pi", "numpy.pi", "math.pi", "M_PI")
_CONSTANTS = {"pi": math.pi, "twopi": 2 * math.pi, "piover2": math.pi / 2}


def check_expression(text: str) -> None:
    """Check the syntax of an expression, without looking at any file.

    Raises
    ------
    ValueError
        If `text` is not an expression.

    Examples
    --------
    >>> check_expression("nMuon >= 1 && TMath::Abs(Muon_eta[0]) < 2.4")
    >>> check_expression("(nMuon >= 1")
    Traceback (most recent call last):
    ValueError: must be an expression, got '(nMuon >= 1': a ')' is missing
    """
    parse(text)


def parse(text: str, known: Collection[str] = ()) -> Node:
    """The nodes of an expression. A text that is among the `known` branch names is that branch, whatever it holds."""
    if not isinstance(text, str):
        raise ValueError(f"must be an expression in a string, got {text!r}")
    if text in known:
        return Branch(text)
    if len(text) > MAX_LENGTH:
        raise ValueError(f"must be an expression of at most {MAX_LENGTH} characters, got {len(text)}")
    try:
        source, names = to_python(text, known)
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
        return _Converter(source, names, known).convert(tree.body, 0)
    except SyntaxError:
        cause = "compare with ==" if re.search(r"(?<![<>=!])=(?!=)", text) else "an operator or an operand is missing"
    except (RecursionError, MemoryError):  # These are how Python's parser refuses a deep text.
        cause = f"it is nested more than {MAX_DEPTH} deep"
    except ValueError as error:
        cause = str(error)
    shown = text if len(text) <= 120 else text[:117] + "..."
    raise ValueError(f"must be an expression, got {shown!r}: {cause}")


class _Converter:
    """Converts Python's syntax tree of what `to_python` wrote."""

    def __init__(self, source: str, names: Sequence[str], known: Collection[str]) -> None:
        self.source, self.known = source, known
        self.names = {f"_{number}": name for number, name in enumerate(names)}

    def convert(self, tree: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")

        def each(*trees: ast.expr) -> list[Node]:
            return [self.convert(inner, depth + 1) for inner in trees]

        match tree:
            case ast.Constant(value=bool() | int() | float() as value):
                return _number(value)
            case ast.Name(id=key):
                name = self.names[key]
                return Number(math.pi) if name in _PI and name not in self.known else Branch(name)
            case ast.UnaryOp(ast.Not(), operand) | ast.UnaryOp(ast.Invert(), ast.UnaryOp(ast.UAdd(), operand)):
                return _call("!", *each(operand))
            case ast.UnaryOp(ast.Invert(), operand):
                return _call("~", *each(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return each(operand)[0]
            case ast.UnaryOp(ast.USub(), operand):
                (node,) = each(operand)
                return _number(-node.value) if isinstance(node, Number) else _call("negative", node)
            case ast.BinOp(base, ast.Pow(), ast.UnaryOp(ast.UAdd(), exponent)):
                return _power("^", *each(base, exponent))
            case ast.BinOp(base, ast.Pow(), exponent):
                return _power("**", *each(base, exponent))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _call(_OPERATORS[type(operator)], *each(left, right))
            case ast.BoolOp(operator, operands):
                return _chain(_OPERATORS[type(operator)], each(*operands))
            case ast.Compare(left, operators, others):
                self._check_brackets(left, *others)
                return _comparison([_OPERATORS[type(operator)] for operator in operators], each(left, *others))
            case ast.IfExp(condition, chosen, otherwise):
                return _call("where", *each(condition, chosen, otherwise))
            case ast.Subscript(values, ast.Tuple([ast.Slice(None, None, None), index])):  # awkward's x[:, 0]
                return _call("index", *each(values, index))
            case ast.Subscript(_, ast.Slice() | ast.Tuple()):
                raise ValueError("brackets take one index or a mask, and no slice")
            case ast.Subscript(values, index):
                return _call("index", *each(values, index))
            case ast.Call(ast.Name(id=key), arguments, keywords):
                self._check_keywords(keywords)
                return _function(self.names[key], each(*arguments))
        raise ValueError("it may hold only branches, numbers, operators, indices and the listed functions")

    def _check_brackets(self, *operands: ast.expr) -> None:
        """``a & 2 == 2`` is ``a & (2 == 2)`` in C and ``(a & 2) == 2`` in Python."""
        for operand in operands:
            if isinstance(operand, ast.BinOp) and isinstance(operand.op, ast.BitAnd | ast.BitOr):
                before, after = self.source[: operand.col_offset], self.source[operand.end_col_offset :]
                if not (before.rstrip().endswith("(") and after.lstrip().startswith(")")):
                    raise ValueError("C and Python read & and | beside a comparison differently; add brackets")

    def _check_keywords(self, keywords: Sequence[ast.keyword]) -> None:
        for keyword in keywords:
            if self.names.get(keyword.arg or "") != "axis" or ast.unparse(keyword.value) not in ("1", "-1"):
                raise ValueError("the only named argument is axis=1; compare with ==")


def _call(function: str, *arguments: Node) -> Call:
    node = Call(function, arguments)
    if node.size > MAX_NODES:
        raise ValueError(f"it has more than {MAX_NODES} terms")
    return node


def _number(value: float) -> Number:
    if not (-(2**63) <= value < 2**64 if isinstance(value, int) else math.isfinite(value)):
        raise ValueError("a number in it does not fit in 64 bits")
    return Number(value)


def _power(operator: str, base: Node, exponent: Node) -> Node:
    if operator == "**" and isinstance(base, Number) and isinstance(exponent, Number):
        try:
            return Number(math.pow(base.value, exponent.value))
        except (OverflowError, ValueError):
            raise ValueError(f"{base} to the power {exponent} is not a finite real number") from None
    return _call(operator, base, exponent)


def _chain(operator: str, nodes: Sequence[Node]) -> Node:
    """Join by halves, so that a long list of conditions is not a deep one."""
    half = len(nodes) // 2
    return _call(operator, _chain(operator, nodes[:half]), _chain(operator, nodes[half:])) if half else nodes[0]


def _comparison(operators: Sequence[str], operands: Sequence[Node]) -> Node:
    if len(operators) > 1 and {operator[0] for operator in operators} not in ({"<"}, {">"}):
        raise ValueError("a chain of comparisons must run one way, as in 1 < x <= 2; add brackets")
    return _chain("&&", [_call(operator, *pair) for operator, pair in zip(operators, pairwise(operands), strict=True)])


def _function(written: str, arguments: Sequence[Node]) -> Node:
    if written.endswith(".size") and not arguments:
        return _call("len", Branch(written.removesuffix(".size")))
    name = _NAMESPACE.sub("", written).removesuffix("$").lower()
    if name in _CONSTANTS and not arguments:
        return Number(_CONSTANTS[name])
    name = ALIASES.get((name, len(arguments)), name)
    if name not in SIGNATURES:
        listed = {*SIGNATURES, *(alias for alias, _ in ALIASES)}
        if name in listed:
            raise ValueError(f"{written} cannot take {len(arguments)} arguments")
        raise ValueError(f"there is no function {written!r}; {nearest(name, listed)}")
    if len(arguments) != SIGNATURES[name]:
        raise ValueError(f"{written} must have {SIGNATURES[name]} argument(s), got {len(arguments)}")
    return _call(name, *arguments)
