"""Formulae of branches, in ROOT's spelling or Python's.

`parse` turns a text into a tree of three kinds of node, and an `Evaluator` computes such trees for many events at once.
Python's parser only reads the text: nothing in it is ever compiled or run.
"""

from .columns import Column, Flat, IntArray, Lists, as_values
from .evaluate import Evaluator, Reason
from .nodes import Branch, Call, Node, Number, branches_of, templates_of
from .parse import check_expression, parse

__all__ = [
    "Branch",
    "Call",
    "Column",
    "Evaluator",
    "Flat",
    "IntArray",
    "Lists",
    "Node",
    "Number",
    "Reason",
    "as_values",
    "branches_of",
    "check_expression",
    "parse",
    "templates_of",
]
