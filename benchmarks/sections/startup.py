"""How long a small command takes, the first time and again, beside an earlier checkout's.

A first command has an empty cache, which the repeated ones inherit. The part of it that is spent on
the filters' programs is what it takes longer than a command whose cache holds those alone.
"""

import compileall
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import numpy as np

from benchmarks.plan import Plan
from benchmarks.report import table

ROOT = Path(__file__).parents[2]
_FILES = ROOT / "tests" / "released" / "bd27ee1"
_REPEATS_PER_ROUND = 7
# How the names of a cache's other entries begin.
_NOT_FILTERS = ("grid-", "bound-", "programs-", "jit_")


def report(plan: Plan) -> Iterator[str]:
    with TemporaryDirectory() as name:
        folder, trees = Path(name), [ROOT, *filter(None, [plan.against])]
        for tree in trees:
            compileall.compile_dir(tree / "jdse", quiet=1)
        runs = plan.runs_or(20)
        files = [_FILES / "network.json", _FILES / "readings.csv", "-o", folder / "states.csv"]
        commands = {
            f"simulate ieee14 --runs {runs}": ["simulate", "ieee14", f"--runs={runs}"],
            "estimate": ["estimate", *files],
        }
        rows = [
            (f"`{label}`", when, *_cells(np.array(turns)))
            for label, arguments in commands.items()
            for when, turns in _measured([*arguments, *plan.device_option], trees, folder, plan)
        ]
    others = [f"{plan.against.name}, s", "ratio", "its quartiles"] if plan.against else []
    yield f"## Start-up\n\n{table(('command', 'time', 'turns', 'seconds', *others), rows)}"


def _measured(arguments: list, trees: list[Path], folder: Path, plan: Plan) -> Iterator[tuple]:
    """Each kind of time, in seconds by turn and tree. The trees take it in turns to go first."""
    first, repeated, uncompiled, order = [], [], [], list(range(len(trees)))

    def turn(caches: list[str]) -> list[float]:
        seconds = {k: _seconds(arguments, trees[k], caches[k], plan.timeout) for k in order}
        order.reverse()
        return [seconds[k] for k in sorted(seconds)]

    for _ in range(plan.rounds):
        caches = [mkdtemp(dir=folder) for _ in trees]
        first.append(turn(caches))
        repeated += [turn(caches) for _ in range(plan.size(_REPEATS_PER_ROUND, 1))]
        for entry in [entry for cache in caches for entry in Path(cache).glob("jdse/*")]:
            if entry.name.startswith(_NOT_FILTERS):
                entry.unlink()
        uncompiled.append(turn(caches))
    yield "first", first
    yield "of which compiling filters", np.subtract(first, uncompiled)
    yield "of which all else", uncompiled
    yield "repeated", repeated


def _seconds(arguments: list, tree: Path, cache: str, timeout: int) -> float:
    # The user's own cache is left alone. bd27ee1 is told to keep here what it would there.
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
        "JDSE_CACHE": "1",
    }
    line, began = [sys.executable, "-m", "jdse", *arguments], time.perf_counter()
    done = subprocess.run(
        line, cwd=tree, env=environment, timeout=timeout, capture_output=True, text=True
    )
    if done.returncode:
        raise ChildProcessError(done.stderr)
    return time.perf_counter() - began


def _cells(seconds: np.ndarray) -> list:
    """Medians. A ratio is taken within each turn, so a busy minute falls on both of its sides."""
    cells = [str(len(seconds)), *np.median(seconds, axis=0).tolist()]
    if seconds.shape[1] == 1:
        return cells
    low, middle, high = np.quantile(seconds[:, 0] / seconds[:, 1], [0.25, 0.5, 0.75]).tolist()
    return [*cells, middle, f"{low:.2f} to {high:.2f}"]
