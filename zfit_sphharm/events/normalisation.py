"""The factor cross-section × luminosity / sum of weights, and the sums that files keep for it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from .chunks import chunks_of
from .errors import OptionError, located
from .expressions import templates_of
from .files import File
from .formulas import Formula, formula
from .options import Normalisation, Options, SumInHistogram, SumInTree
from .trees import Tree
from .variations import SYS


class Summand(NamedTuple):
    """Where one file keeps its share of the sum of weights."""

    #: Equal for equal shares.
    signature: str
    #: The names that were written with ``%SYS%``, each with what it stands for.
    templates: dict[str, str]
    #: The share, from the step size. With 0, a tree is only checked.
    read: Callable[[int], float]
    #: The names among which the variations of the templates are.
    names: Collection[str] = ()


def find_summand(file: File, options: Options) -> Summand:
    """The share is 0 unless the sum of weights is kept in a tree or a histogram."""
    match options.normalisation and options.normalisation.sum_of_weights:
        case SumInTree(written, branch):
            name = options.naming.resolve(written, file.has_tree)
            tree = file.tree(name, ("sum_of_weights", "tree")).under(options.naming)
            with located(tree.label):
                each = formula(branch, ("sum_of_weights", "branch"), tree).require(tree)
            templates = templates_of(each.node) | ({written: name} if SYS in written else {})
            return Summand(
                f"{tree.label} {each.node!r}", templates, partial(_add_up, tree, each), [*tree.names, *file.contents]
            )
        case SumInHistogram(written, number):
            name = options.naming.resolve(written, file.has_histogram)
            contents = file.histogram(name, ("sum_of_weights", "histogram"))
            if number > len(contents):
                message = f"{file.path}: the bin of {name} must be from 1 to {len(contents)}, got {number}"
                raise OptionError(message, ("sum_of_weights", "bin"))
            share = float(contents[number - 1])
            templates = {written: name} if SYS in written else {}
            return Summand(f"{file.path} {name} {number}", templates, lambda _: share, file.contents)
    return Summand("", {}, lambda _: 0.0)


def _add_up(tree: Tree, summand: Formula, step_size: int) -> float:
    with located(tree.label):
        return float(sum(chunk.factor(summand).sum() for chunk in chunks_of(tree, [summand], step_size)))


def common_factor(
    normalisation: Normalisation, *, stored: float, generated: float, cross_sections: Collection[float]
) -> float:
    """The part of the factor that all events share. Expressions have been applied event by event.

    Parameters
    ----------
    stored, generated
        The sums over all files of their `Summand` and of the weights in the truth tree.
    cross_sections
        The values that an expression for the cross-section took.
    """
    cross_section, luminosity, source = normalisation
    if isinstance(source, str):
        total = 1.0
    elif len(cross_sections) > 1:
        raise OptionError(
            f"cross_section must be the same in all events that share a sum of weights, got {min(cross_sections):g} "
            f"to {max(cross_sections):g}; read each slice on its own, and join them with Events.concatenate",
            ("cross_section",),
        )
    else:
        total = generated if source is None else source if isinstance(source, float) else stored
    if not 0 < total < float("inf"):
        raise OptionError(f"sum_of_weights must be positive, got {total:g}", ("sum_of_weights",))
    return (1.0 if isinstance(cross_section, str) else cross_section) * luminosity / total
