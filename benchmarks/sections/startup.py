"""How long a small command takes, the first time and again, beside an earlier checkout's."""

import compileall
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from benchmarks.plan import Plan
from benchmarks.report import table
from benchmarks.timing import race, timed

ROOT = Path(__file__).parents[2]
_FILES = ROOT / "tests" / "released" / "bd27ee1"
_TIMES = ("first", "repeated")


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
            (f"`{label}`", *row)
            for label, arguments in commands.items()
            for row in compare([*arguments, *plan.device_option], trees, folder, plan)
        ]
    others = [f"{plan.against.name}, s", "ratio"] if plan.against else []
    yield f"## Start-up\n\n{table(('command', 'time', 'seconds', *others), rows)}"


def compare(arguments: list, trees: list[Path], folder: Path, plan: Plan) -> Iterator[tuple]:
    """The trees take turns. A first command has an empty cache, which the repeated one inherits."""
    caches: dict[Path, str] = {}

    def command(time: str, tree: Path) -> None:
        if time == "first":
            caches[tree] = mkdtemp(dir=folder)
        # The user's own cache is left alone. bd27ee1 is told to keep here what it would there.
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": caches[tree],
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
            "JDSE_CACHE": "1",
        }
        line = [sys.executable, "-m", "jdse", *arguments]
        done = subprocess.run(
            line, cwd=tree, env=environment, timeout=plan.timeout, capture_output=True, text=True
        )
        if done.returncode:
            raise ChildProcessError(done.stderr)

    turns = [(time, tree) for time in _TIMES for tree in trees]
    laps = race({turn: timed(partial(command, *turn), 1) for turn in turns}, plan.rounds)
    for time in _TIMES:
        now, *before = (laps[time, tree].seconds for tree in trees)
        yield time, now, *before, *(now / seconds for seconds in before)
