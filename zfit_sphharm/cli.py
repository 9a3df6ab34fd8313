"""The command line: arguments in, library calls, report out. Heavy imports wait until the arguments are read."""

from __future__ import annotations

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from ._version import __version__

_PARAMETERS = """\
parameters:
  f1, delta_minus and polarization float; f1_plus, f0_plus and delta_plus are fixed at the Standard Model.
  With --couplings (V_L = 1), g_r_real, g_r_imag and polarization float; v_r_real, v_r_imag, g_l_real and g_l_imag
  are fixed at 0, and m_top, m_w and m_b at 172.5, 80.4 and 4.8. With a background there is signal_fraction too.

exit status: 0 if the fit converged, 1 for bad input, 2 for bad options, 3 if it did not converge.
"""
#: How the library's messages name its arguments, and the options that stand for them here.
_OPTIONS = {
    "weight=False": "--no-weights",
    "with weight,": "with --weight or --data-weight,",
    "give the unit as MeV": "pass --unit MeV",
    "with branches": "with --branch",
}


def _parameter(text: str) -> tuple[str, float | None]:
    name, has_value, value = text.partition("=")
    try:
        return name, float(value) if has_value else None
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be NAME or NAME=NUMBER, got {text!r}") from None


def _branch(text: str) -> tuple[str, str]:
    key, _, name = text.partition("=")
    if not (key and name):
        raise argparse.ArgumentTypeError(f"must be STANDARD=YOURS, such as lep=muon, got {text!r}")
    return key, name


def _add_fit_options(fit: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add = fit.add_argument_group("input (each FILE may be a pattern, and may end in :dir/tree)").add_argument
    add("--data", **many, required=True, metavar="FILE", help="the events to fit")
    add("--signal-mc", **many, metavar="FILE", help="simulated signal with its truth, failing events included")
    add("--background-mc", **many, metavar="FILE", help="simulated background, or a control sample")
    add("--detector", **many, metavar="JSON", help="saved detector models, used in place of fits to the simulation")
    add("--tree", help="the tree, in files that have several")
    add("--branch", **many, dest="branches", type=_branch, metavar="STANDARD=YOURS", help="such as lep=muon met=MET_pt")
    add("--weight", metavar="BRANCH", help="the simulation's weights (default: the branch weight, if present)")
    add("--data-weight", metavar="BRANCH", help="the same for the data")
    add("--no-weights", action="store_true", help="ignore all weights")
    add("--unit", choices=("GeV", "MeV"), default="GeV", help="of the momenta (default: GeV)")

    add = fit.add_argument_group("model").add_argument
    add("--signal-fraction", type=float, metavar="F", help="the share of signal in the data; fixed by default")
    add("--signal-fraction-error", type=float, metavar="E", help="let it float under a Gaussian constraint")
    add("--couplings", action="store_true", help="fit the couplings of the Wtb vertex")
    add("--float", **many, dest="floating", type=_parameter, metavar="NAME[=START]", help="let these float too")
    add("--fix", **many, dest="fixed", type=_parameter, metavar="NAME[=VALUE]", help="fix these")
    add(
        "--model",
        choices=("response", "basic"),
        default="response",
        help="the full response (default), or the paper's efficiency and isotropic resolution",
    )
    add("--l-max", type=int, metavar="L", help="the order of the response or efficiency (default: from the events)")
    add("--background-l-max", type=int, metavar="L", help="the same for the background")
    add("--no-closure", dest="closure", action="store_false", help="skip the closure test")
    fit.add_argument(
        "--out", required=True, metavar="DIR", help="the folder for result.json, plots and detector models"
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="zfit-sphharm", description="Measure the Wtb vertex from top decay angles.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit", help="fit data from ROOT files", epilog=_PARAMETERS, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    _add_fit_options(fit)
    demo = commands.add_parser("demo", help="simulate ROOT files, then fit them")
    demo.add_argument(
        "--out", default="sphharm-demo", metavar="DIR", help="the folder to write (default: sphharm-demo)"
    )
    demo.add_argument("--seed", type=int, default=1, help="of the simulation (default: 1)")
    demo.add_argument("--events", type=int, default=25_000, help="in the data (default: 25000)")
    for command in (fit, demo):
        command.add_argument("--angles", type=int, choices=(2, 3), default=3, help="how many to fit (default: 3)")
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _simulate(options: dict[str, Any], say: Callable[[str], None]) -> tuple[dict[str, Any], str]:
    """The options of a fit to new samples, and a line that gives their truth."""
    from .simulator.flat import STANDARD_MODEL, write_samples

    if options["seed"] < 0 or options["events"] < 100:
        raise ValueError("--seed must not be negative and --events must be at least 100.")
    say("Simulating events")
    n, folder = options["events"], f"{options['out']}/samples"
    paths = write_samples(folder, seed=options["seed"], n_data=n, n_signal_mc=12 * n, n_background_mc=6 * n // 5)
    files = {name: [str(path)] for name, path in paths.items()}
    truth = ", ".join(f"{name} = {STANDARD_MODEL[name]:.4g}" for name in ("f1", "delta_minus", "polarization"))
    return files | {
        "signal_fraction": 0.8,
        "angles": options["angles"],
        "out": options["out"],
    }, f"\nTrue values: {truth}"


def _one_line(message: object) -> str:
    text = " ".join(str(message).split())
    for argument, option in _OPTIONS.items():
        text = text.replace(argument, option)
    return text


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    command, quiet, start = options.pop("command"), options.pop("quiet"), time.monotonic()
    os.environ.setdefault("ZFIT_DISABLE_TF_WARNINGS", "1")
    collected: list[str] = []

    def say(text: str) -> None:
        if not quiet:
            print(f"[{time.monotonic() - start:3.0f} s] {text}", file=sys.stderr, flush=True)

    def collect(message: object, *where: Any) -> None:
        if (text := _one_line(message)) not in collected:
            collected.append(text)

    from .analysis.run import run
    from .analysis.settings import Settings

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", module=__package__ or "")
            warnings.showwarning = collect  # type: ignore[assignment]
            options, truth = _simulate(options, say) if command == "demo" else (options, "")
            options |= {key: dict(options[key]) for key in ("branches", "floating", "fixed") if key in options}
            table, converged = run(Settings(**options), say, not quiet and sys.stderr.isatty(), collected)
        print(_printable(table + truth), flush=True)
        status = 0 if converged else 3
    except (ValueError, OSError, ImportError) as error:
        print(f"zfit-sphharm: error: {_one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("zfit-sphharm: interrupted", file=sys.stderr)
        return 130
    for text in collected:
        print(f"zfit-sphharm: warning: {text}", file=sys.stderr)
    return status


def _printable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)
