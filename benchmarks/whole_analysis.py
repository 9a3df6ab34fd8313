"""Wall time and peak memory of ``zfit-sphharm run``: plain, on two workers, and again from its cache.

    python benchmarks/whole_analysis.py CONFIG [--tenfold] [--only NAME ...] [--rounds N]

``--tenfold`` adds a plain run on ten copies of every file, with ten times the luminosity. The files must be ROOT files
that the configuration names by relative paths. Each copy has other run numbers, and its azimuths are moved a little, so
that its events are not taken for repeated ones. Memory is that of all processes together. It needs psutil.
With ``--rounds``, the other runs take turns that many times, and the medians are shown.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import awkward as ak
import numpy as np
import psutil
import uproot
import yaml

from zfit_sphharm.simulator.trees import write_trees

COPIES = 10


def measure(config, out, *options):
    """Seconds on the clock, seconds of CPU, and the peak in GB."""
    command = [sys.executable, "-m", "zfit_sphharm", "run", str(config), "--out", str(out), *options]
    start, peak, cpu = time.perf_counter(), 0, {}
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
            cpu |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
        time.sleep(0.1)
    if process.returncode:
        raise SystemExit(process.returncode)
    return time.perf_counter() - start, sum(cpu.values()), peak / 1e9


def write_copies(path, folder):
    with uproot.open(path) as file:
        names = [name for name, kind in file.classnames(cycle=False).items() if kind in ("TTree", "ROOT::RNTuple")]
        trees = {name: file[name].arrays(how=dict) for name in names}
    for tree in trees.values():
        lists = [key for key, values in tree.items() if values.ndim > 1]
        for counter in {f"n{key.partition('_')[0]}" for key in lists} | {f"n{key}" for key in lists}:
            tree.pop(counter, None)  # it is written again
    for copy in range(COPIES):
        rng = np.random.default_rng(copy)
        changed = {
            name: {key: changed_branch(key, values, copy, rng) for key, values in tree.items()}
            for name, tree in trees.items()
        }
        write_trees(folder / f"{path.stem}_copy{copy}.root", **changed)


def changed_branch(key, values, copy, rng):
    if key in ("run", "runNumber"):
        return values + 1000 * copy
    if "phi" in key.lower() and copy:
        return ak.values_astype(values + rng.normal(0, 1e-3, len(values)), np.float32)
    return values


def tenfold(config, folder):
    """The path of the larger analysis' configuration."""
    content = yaml.safe_load(config.read_text("utf-8"))
    content["luminosity"] = COPIES * float(content["luminosity"])
    done = set()

    def visit(section):
        for key, value in section.items() if isinstance(section, dict) else enumerate(section):
            if key == "files":
                patterns = [value] if isinstance(value, str) else value
                paths = [path for pattern in patterns for path in sorted(config.parent.glob(pattern))]
                for path in set(paths) - done:
                    write_copies(path, folder)
                done.update(paths)
                section[key] = [f"{path.stem}_copy*.root" for path in paths]
            elif isinstance(value, dict | list):
                visit(value)

    visit(content)
    (path := folder / "tenfold.yaml").write_text(yaml.safe_dump(content, sort_keys=False), "utf-8")
    return path


def values_in(out):
    parameters = json.loads((out / "result.json").read_text())["parameters"].values()
    return np.array([[entry["value"], entry["error"]] for entry in parameters], float)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", type=Path)
    parser.add_argument("--tenfold", action="store_true")
    parser.add_argument("--only", nargs="+", choices=("plain", "workers", "cached", "tenfold"), metavar="NAME")
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    chosen = options.only or ["plain", "workers", "cached"] + ["tenfold"] * options.tenfold
    if "cached" in chosen and "plain" not in chosen:
        parser.error("cached needs plain, which fills the cache")
    rows, values = {}, {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cases = {"plain": ("plain",), "workers": ("workers", "--workers", "2"), "cached": ("plain",)}
        for turn in range(options.rounds):
            for case, (stem, *more) in cases.items():
                if case in chosen:
                    rows.setdefault(case, []).append(measure(options.config, out := folder / f"{stem}{turn}", *more))
                    values[case] = values_in(out)
        print("seconds:", {case: [round(row[0], 1) for row in own] for case, own in rows.items()})
        rows = {case: np.median(own, axis=0) for case, own in rows.items()}
        if "tenfold" in chosen:
            rows["tenfold"] = measure(tenfold(options.config, folder), folder / "tenfold")
    print(f"{'':8} {'wall/s':>7} {'CPU/s':>7} {'peak/GB':>8} {'plain/this':>11} {'difference':>11}")
    for case, (wall, cpu, peak) in rows.items():
        ratio = f"{rows['plain'][0] / wall:.2f}" if "plain" in rows else ""
        moved = f"{np.nanmax(abs(values[case] - values['plain'])):.0e}" if {case, "plain"} <= set(values) else ""
        print(f"{case:8} {wall:7.1f} {cpu:7.1f} {peak:8.2f} {ratio:>11} {moved:>11}")


if __name__ == "__main__":
    main()
