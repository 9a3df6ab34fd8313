"""The command line: arguments in, library calls, report out. Heavy imports wait until the arguments are read."""

from __future__ import annotations

import argparse
import gc
import os
import re
import shlex
import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ._version import __version__
from .analysis.progress import Progress

if TYPE_CHECKING:
    from .analysis.plan import Plan
    from .parallel.tasks import Executor

_PARAMETERS = """\
parameters:
  f1, delta_minus and polarization float; f1_plus, f0_plus and delta_plus are fixed at the Standard Model.
  With --couplings (V_L = 1), g_r_real, g_r_imag and polarization float; v_r_real, v_r_imag, g_l_real and g_l_imag
  are fixed at 0, and m_top, m_w and m_b at 172.5, 80.4 and 4.8. With --wilson it is the same with c_tw, c_phi_tb
  and c_bw, in 1/TeV^2. With --angles 4, polarization_x, polarization_y and polarization_z take the place of
  polarization. With a background there is signal_fraction too.
  With --luminosity, mu_signal and mu_background float in its place.

"""
_STATUS = "exit status: 0 if the fit converged, 1 for bad input, 2 for bad options, 3 if it did not converge."


def _parameter(text: str) -> tuple[str, float | None]:
    name, has_value, value = text.partition("=")
    try:
        return name, float(value) if has_value else None
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be NAME or NAME=NUMBER, got {text!r}") from None


def _parameter_with_value(text: str) -> tuple[str, float]:
    name, value = _parameter(text)
    if value is None:
        raise argparse.ArgumentTypeError(f"must be NAME=NUMBER, got {text!r}")
    return name, value


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)


def _amount(text: str) -> float | str:
    """A number, or else an expression."""
    try:
        return float(text)
    except ValueError:
        return text


def _sum_of_weights(text: str) -> str | dict[str, str | int]:
    if not (match := re.fullmatch(r"([\w/.-]+):([\w.]+)", text)):
        return text
    holder, part = match.groups()
    return {"histogram": holder, "bin": int(part)} if part.isdecimal() else {"tree": holder, "branch": part}


def _branch(text: str) -> tuple[str, str]:
    key, _, name = text.partition("=")
    if not (key and name):
        raise argparse.ArgumentTypeError(f"must be STANDARD=YOURS, such as lep=muon, got {text!r}")
    return key, name


def _add_input_options(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("input (each FILE may be a pattern, and may end in :dir/tree)").add_argument
    many = partial(add, nargs="+", action="extend", default=[])
    many("--data", required=True, metavar="FILE", help="the events to fit")
    many("--signal-mc", metavar="FILE", help="simulated signal with its truth, failing events included")
    many("--background-mc", metavar="FILE", help="simulated background, or a control sample")
    many("--detector", metavar="JSON", help="saved detector models, used in place of fits to the simulation")
    add("--tree", help="the tree, in files that have several")
    many("--branch", dest="branches", type=_branch, metavar="STANDARD=YOURS", help="such as lep=Muon[0] met=MET_pt")
    add("--cut", metavar="EXPR", help="the selection, such as 'nJet == 2 && MET_pt > 25'")
    add("--weight", metavar="EXPR", help="the simulation's weights (default: the branch weight, if present)")
    add("--data-weight", metavar="EXPR", help="the same for the data")
    add("--no-weights", action="store_true", help="ignore all weights")
    add("--unit", choices=("GeV", "MeV"), default="GeV", help="of the momenta (default: GeV)")
    mass = partial(add, type=float, default=argparse.SUPPRESS, metavar="GEV")
    mass("--solver-m-w", help="the W mass that the neutrino is solved with (default: 80.385)")
    mass("--solver-m-top", help="the top mass that chooses between its solutions (default: 172.5)")

    add = fit.add_argument_group("the signal's truth").add_argument
    many = partial(add, nargs="+", action="extend", default=[])
    add("--truth-tree", metavar="TREE", help="the generated events, if they have a tree of their own")
    many("--truth-match", metavar="BRANCH", help="what identifies an event in both trees")
    add("--truth-weight", metavar="EXPR", help="the generator's weight; the rest of --weight is scale factors")
    many("--generator", type=_parameter_with_value, metavar="NAME=VALUE", help="its decay (default: fitted)")

    add = fit.add_argument_group("expected yields, in place of a signal fraction").add_argument
    add("--luminosity", type=float, metavar="L", help="in the inverse unit of the cross-sections")
    add("--signal-cross-section", type=_amount, metavar="X", help="a number or an expression")
    add("--background-cross-section", type=_amount, metavar="X", help="likewise")
    add("--sum-of-weights", type=_sum_of_weights, metavar="S", help="TREE:BRANCH, HISTOGRAM:BIN or an expression")


def _add_model_options(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("model").add_argument
    many = partial(add, nargs="+", action="extend", default=[])
    add("--signal-fraction", type=float, metavar="F", help="the share of signal in the data; fixed by default")
    add("--signal-fraction-error", type=float, metavar="E", help="let it float under a Gaussian constraint")
    add("--couplings", action="store_true", help="fit the couplings of the Wtb vertex")
    add("--wilson", nargs="?", const="warsaw", metavar="CONVENTION", help="fit Wilson coefficients (default: warsaw)")
    many("--float", dest="floating", type=_parameter, metavar="NAME[=START]", help="let these float too")
    many("--fix", dest="fixed", type=_parameter, metavar="NAME[=VALUE]", help="fix these")
    add(
        "--model",
        choices=("response", "basic"),
        default="response",
        help="the full response (default), or the paper's efficiency and isotropic resolution",
    )
    add("--l-max", type=int, metavar="L", help="the order of the response or efficiency (default: from the events)")
    add("--background-l-max", type=int, metavar="L", help="the same for the background")
    add("--no-closure", dest="closure", action="store_false", help="skip the closure test")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="zfit-sphharm", description="Measure the Wtb vertex from top decay angles.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    as_written = argparse.RawDescriptionHelpFormatter

    run = commands.add_parser(
        "run", help="run the analysis of a configuration", epilog=_STATUS, formatter_class=as_written
    )
    run.add_argument(
        "config", metavar="CONFIG", help="a YAML file; `zfit-sphharm demo --full` writes one to start from"
    )
    run.add_argument("--no-systematics", dest="systematics", action="store_false", help="leave out its systematics")
    run.add_argument("--asimov", action="store_true", help="give the expected results, and do not open the data")
    run.add_argument("--hepdata", action="store_true", help="also write a submission to HEPData")
    spread = run.add_mutually_exclusive_group().add_argument
    spread("--workers", type=_count, metavar="N", help="spread the work over N processes (default: 1, this one)")
    spread("--scheduler", metavar="ADDRESS", help="spread it over a dask cluster, such as tcp://host:8786")
    run.add_argument("--no-cache", dest="cache", action="store_false", help="neither read nor write DIR/cache")

    fit = commands.add_parser(
        "fit", help="fit one region with one background", epilog=_PARAMETERS + _STATUS, formatter_class=as_written
    )
    _add_input_options(fit)
    _add_model_options(fit)

    demo = commands.add_parser("demo", help="simulate ROOT files, then fit them")
    demo.add_argument("--full", action="store_true", help="two regions and two backgrounds, with their configuration")
    demo.add_argument(
        "--out", default="sphharm-demo", metavar="DIR", help="the folder to write (default: sphharm-demo)"
    )
    demo.add_argument("--seed", type=int, default=1, help="of the simulation (default: 1)")
    demo.add_argument("--events", type=int, default=25_000, help="in the data (default: 25000)")

    for command in (run, fit):
        command.add_argument(
            "--out", required=True, metavar="DIR", help="the folder for result.json, plots and detector models"
        )
    for command in (fit, demo):
        command.add_argument("--angles", type=int, choices=(2, 3, 4), default=3, help="how many to fit (default: 3)")
    for command in (run, fit, demo):
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _plan(options: argparse.Namespace, progress: Progress) -> tuple[Plan, list[str]]:
    """What the command is to run, and the lines to print after its report."""
    from .analysis import demo
    from .analysis.config.resolve import load_plan
    from .analysis.settings import Settings

    if options.command == "run":
        return load_plan(options.config, systematics=options.systematics, asimov=options.asimov), []
    if options.command == "fit":
        given = {key: value for key, value in vars(options).items() if key not in ("command", "quiet")}
        given |= {key: dict(given[key]) for key in ("branches", "floating", "fixed", "generator") if key in given}
        return Settings(**given).plan(), []

    if options.seed < 0 or options.events < 100:
        raise ValueError("--seed must not be negative and --events must be at least 100.")
    progress.say("Simulating events")
    size = {"seed": options.seed, "events": options.events, "angles": options.angles}
    if not options.full:
        return demo.write_simple(options.out, **size).plan(), [demo.truth(full=False)]
    config = demo.write_full(options.out, **size)
    command = shlex.join(["zfit-sphharm", "run", str(config), "--out", options.out])
    return load_plan(config, systematics=True), [demo.truth(full=True), f"To start from this analysis: {command}"]


def _executor(options: argparse.Namespace) -> AbstractContextManager[Executor | None]:
    from .parallel.pool import SpawnedPool, connect

    if (address := getattr(options, "scheduler", None)) is not None:
        return connect(address)
    n_workers = getattr(options, "workers", None) or 1
    return SpawnedPool(n_workers, preload=f"{__package__}.analysis.effects") if n_workers > 1 else nullcontext()


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    from .analysis.wording import one_line

    os.environ.setdefault("ZFIT_DISABLE_TF_WARNINGS", "1")
    progress = Progress(shown=not options.quiet)
    spellings: Mapping[str, str] = {}

    try:
        with warnings.catch_warnings(record=True) as caught, ExitStack() as stack:
            executor = stack.enter_context(_executor(options))  # first, so that workers start during the imports
            from .analysis.hepdata import library
            from .analysis.pipeline import Pipeline
            from .analysis.report import check_writable

            warnings.filterwarnings("always", module=__package__ or "")
            check_writable(options.out)
            if exports := getattr(options, "hepdata", False):
                library()
            plan, last_lines = _plan(options, progress)
            spellings = plan.spellings
            cache = Path(options.out, "cache") if getattr(options, "cache", False) else None
            pipeline = Pipeline(plan, progress, executor, cache)
            report = pipeline.report()
            report.save(options.out)
            names = [*report.files, report.save_hepdata(options.out).name] if exports else report.files
        written = f"Written to {Path(options.out)}: {', '.join(sorted(names))}"
        print(_printable("\n".join([report.text, written, *last_lines])), flush=True)
    except (ValueError, OSError, ImportError) as error:
        print(f"zfit-sphharm: error: {one_line(error, spellings)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("zfit-sphharm: interrupted", file=sys.stderr)
        return 130
    for text in dict.fromkeys(one_line(warning.message, {}) for warning in caught):
        print(f"zfit-sphharm: warning: {text}", file=sys.stderr)
    return 0 if pipeline.fit().converged else 3


def command() -> int:
    """`main` for a process that ends with it, which is spared a second of collecting TensorFlow's objects."""
    try:
        return main()
    finally:
        gc.freeze()


def _printable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)
