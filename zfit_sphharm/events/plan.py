"""What to compute from each tree of a file. Making the plan checks the options against the file, and reads no event."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial

from .branches import RECO, TRUE, Layout, find_flag, find_layout, find_weight
from .errors import OptionError, located
from .expressions import templates_of
from .files import File, LheFile
from .formulas import Formula, formula
from .identity import USUAL_IDENTITIES, find_identity, first_identity
from .lhe import check_suits_lhe
from .options import Options, Truth
from .trees import Tree
from .unused import cross_section_in, doubt_weight
from .variations import SYS


@dataclass(frozen=True)
class TreePlan:
    """The formulas of one tree."""

    tree: Tree
    #: Those of the whole file. Reading the tree may add to them.
    doubts: list[str]
    reco: Layout | None = None
    true: Layout | None = None
    flag: Formula | None = None
    cut: Formula | None = None
    regions: dict[str, Formula] = field(default_factory=dict)
    #: Which generated events a region has, if not all.
    true_regions: dict[str, Formula] = field(default_factory=dict)
    #: The whole weight of a passing event. Without it, that is the `generator`'s.
    weight: Formula | None = None
    generator: Formula | None = None
    #: What joins the two trees of a file, and what `Events.keys` holds.
    keys: tuple[Formula, ...] = ()
    identity: tuple[Formula, ...] = ()
    #: Those of ``cross_section`` and ``sum_of_weights`` that are expressions.
    normalisers: dict[str, Formula] = field(default_factory=dict)
    #: A branch that looks like a cross-section, if none is applied.
    unused_cross_section: Formula | None = None

    def formulas(self) -> list[Formula]:
        single = (self.flag, self.cut, self.weight, self.generator, self.unused_cross_section)
        angles = [each for layout in (self.reco, self.true) if layout for each in layout.formulas()]
        keys = self.keys + self.identity
        regions = [*self.regions.values(), *self.true_regions.values()]
        return [*filter(None, single), *regions, *keys, *self.normalisers.values(), *angles]

    def cut_on(self) -> set[str]:
        return {name for each in (self.flag, self.cut) if each for name in each.branches}

    def branches(self) -> set[str]:
        return {name for each in self.formulas() for name in each.branches}

    def templates(self) -> dict[str, str]:
        """The names that were written with ``%SYS%``, each with the branch that it stands for."""
        return {key: name for each in self.formulas() for key, name in templates_of(each.node).items()}

    def signatures(self) -> dict[str, str]:
        """A text for each group of formulas. On one tree, equal texts give equal values."""
        groups: dict[str, Iterable[Formula | None]] = {
            "selection": [self.flag, self.cut, *self.regions.values(), *(self.reco.formulas() if self.reco else ())],
            "true": self.true.formulas() if self.true else (),
            "true_regions": self.true_regions.values(),
            "weight": [self.weight],
            "generator": [self.generator],
            "keys": [*self.keys, None, *self.identity],
            "scale": [*self.normalisers.values(), self.unused_cross_section],
        }
        return {name: repr([each and (each.option, each.node) for each in group]) for name, group in groups.items()}


@dataclass(frozen=True)
class FilePlan:
    """The tree of the events, and that of the truth if it has its own. Either is None if there is nothing to read."""

    label: str
    events: TreePlan | None
    truth: TreePlan | None
    #: Whether the tree of the events was written at all.
    has_tree: bool
    doubts: list[str]
    #: The names of trees that were written with ``%SYS%``, each with the tree that it stands for.
    tree_templates: dict[str, str]

    @property
    def trees(self) -> list[TreePlan]:
        return [plan for plan in (self.events, self.truth) if plan]


def plan_file(file: File, name: str | None, options: Options) -> FilePlan:
    """A job that selected nothing may write no tree, or one without branches, so an empty tree is not looked at."""
    naming, truth_name = options.naming, options.truth and options.truth.tree
    names = {each: naming.resolve(each, file.has_tree) for each in (name, truth_name) if each}
    if isinstance(file, LheFile):
        with located(file.path):
            check_suits_lhe(options)
    tree = file.events(names[name] if name else None, options.auxiliary_trees)
    label, doubts = tree.label if tree else file.path, list(tree.doubts if tree else ())
    events = truth = None
    if tree and (longer := file.longer_cycle(tree)):
        doubts.append(f"the highest cycle is read, although {longer} has more entries; name the cycle that you mean")
    if tree and tree.n_events:
        with located(label):
            events = _plan_events(tree.under(naming), options, doubts)
    if options.truth and truth_name and (events or file.has_tree(names[truth_name])):
        truth_tree = file.tree(names[truth_name], ("truth", "tree")).under(naming)
        if events or truth_tree.n_events:
            with located(truth_tree.label):
                truth = _plan_truth(truth_tree, options.truth, events, options, doubts)
    if events and truth and truth.generator and not events.weight:
        weight = truth.generator.on(events.tree)  # An event with no truth entry needs a weight too.
        events = events if weight.missing(events.tree) else replace(events, weight=weight)
    templates = {written: found for written, found in names.items() if SYS in written and file.has_tree(found)}
    return FilePlan(label, events, truth, tree is not None, doubts, templates)


def _plan_events(tree: Tree, options: Options, doubts: list[str]) -> TreePlan:
    truth, mapping = options.truth, options.mapping
    find = partial(find_layout, mapping=mapping, tree=tree, doubts=doubts, n_angles=options.n_angles)
    true = find(TRUE, required=truth.required) if truth and not truth.tree else None
    reco = find(RECO, required=true is None)
    has_truth = true is not None or bool(truth and truth.tree)
    has_cut = options.cut is not None
    weight_doubts = [] if truth and truth.weight else doubts  # With the generator's weight, they are not all 1.
    plan = TreePlan(
        tree,
        doubts,
        reco,
        true,
        flag=find_flag(mapping, tree, doubts, has_truth=has_truth and reco is not None, has_cut=has_cut),
        cut=None if options.cut is None else formula(options.cut, ("cut",), tree).require(tree),
        regions={name: formula(text, ("regions", name), tree).require(tree) for name, text in options.regions.items()},
        true_regions=_true_regions(truth, tree) if truth and true else {},
        weight=find_weight(options.weight, mapping, tree, weight_doubts, has_truth=has_truth),
        keys=_keys(truth, tree),
        identity=find_identity(options, tree),
        normalisers={name: each.require(tree) for name, each in _normalisers(options, tree).items()},
    )
    if plan.weight and options.weight is not False:
        doubts += doubt_weight(plan.weight, tree, is_chosen=options.weight is not None or "weight" in mapping)
    elif truth and truth.weight and options.weight is not False:
        doubts += doubt_weight(formula(truth.weight, ("truth", "weight"), tree), tree, is_chosen=False)
    if "cross_section" not in plan.normalisers and options.weight is not False:
        used = [name for each in (plan.weight, *plan.normalisers.values()) if each for name in each.branches]
        if unused := cross_section_in(tree, used):
            plan = replace(plan, unused_cross_section=formula(unused, ("cross_section",), tree))
    if not (has_truth or plan.weight or plan.identity or options.normalisation or options.weight is False):
        plan = replace(plan, identity=first_identity(USUAL_IDENTITIES, tree))  # To see if data hold an event twice.
    if truth is None or true is None:
        return plan
    if truth.weight is None:
        return replace(plan, weight=None, generator=plan.weight)
    return replace(plan, generator=formula(truth.weight, ("truth", "weight"), tree).require(tree))


def _plan_truth(tree: Tree, truth: Truth, events: TreePlan | None, options: Options, doubts: list[str]) -> TreePlan:
    if events and not truth.match:
        if tree.n_events != events.tree.n_events:
            raise OptionError(
                f"truth must name the branches to match, such as the run and event numbers, since this tree has "
                f"{tree.n_events} entries and the reconstructed one {events.tree.n_events}",
                ("truth", "match"),
            )
        doubts.append("the truth is taken to be in the same order as the events, since truth names nothing to match")

    normalisers = _normalisers(options, tree)
    if events and any(each.missing(tree) for each in normalisers.values()):
        normalisers = {}  # The reconstructed tree gives them.
    return TreePlan(
        tree,
        doubts,
        true=find_layout(TRUE, options.mapping, tree, doubts, required=True, n_angles=options.n_angles),
        true_regions=_true_regions(truth, tree),
        generator=_generator_weight(tree, truth, events, options, doubts),
        keys=_keys(truth, tree),
        normalisers={name: each.require(tree) for name, each in normalisers.items()},
    )


def _generator_weight(
    tree: Tree, truth: Truth, events: TreePlan | None, options: Options, doubts: list[str]
) -> Formula | None:
    """The weight that `truth` names, or else the expression of the event weight if the truth tree has its branches."""
    option = ("truth", "weight")
    if truth.weight is not None:
        return formula(truth.weight, option, tree).require(tree)
    if events is None or events.weight is None:
        return find_weight(options.weight, options.mapping, tree, doubts, has_truth=True)
    weight = events.weight.on(tree, option)
    if missing := weight.missing(tree):
        raise OptionError(
            f"truth must name the generator's weight, since the event weight needs {missing[0]!r}, which is not in "
            "this tree; give it without the scale factors, or as '1' if the generator has none",
            option,
        )
    return weight


def _true_regions(truth: Truth, tree: Tree) -> dict[str, Formula]:
    return {name: formula(text, ("truth", "regions", name), tree).require(tree) for name, text in truth.regions}


def _keys(truth: Truth | None, tree: Tree) -> tuple[Formula, ...]:
    return tuple(formula(key, ("truth", "match"), tree).require(tree) for key in (truth.match if truth else ()))


def _normalisers(options: Options, tree: Tree) -> dict[str, Formula]:
    given = options.normalisation._asdict() if options.normalisation else {}
    return {name: formula(text, (name,), tree) for name, text in given.items() if isinstance(text, str)}
