"""How long a command takes before it does any real work."""

import os
import subprocess
import sys
from collections.abc import Iterator
from tempfile import TemporaryDirectory, mkdtemp

from benchmarks.plan import Plan
from benchmarks.report import table
from benchmarks.timing import race, timed
from jdse.runtime.cache import _LEAST_SECONDS_WORTH_KEEPING

_SMALL_JOB = "simulate ieee14 --filter ckmmc-ukf --runs 2 --steps 10"


def report(plan: Plan) -> Iterator[str]:
    job = [*_SMALL_JOB.split(), *plan.device_option, "--cache"]
    with TemporaryDirectory() as folder:
        caches = [folder]

        def cold() -> None:
            caches.append(mkdtemp(dir=folder))
            warm()

        def warm() -> None:
            _jdse(job, caches[-1], plan.timeout)

        commands = {
            ("--help", "not used"): lambda: _jdse(["--help"], folder, plan.timeout),
            (_SMALL_JOB, "cold"): cold,
            (_SMALL_JOB, "warm"): warm,
        }
        laps = race({key: timed(command, 1) for key, command in commands.items()}, plan.rounds)
    rows = [(f"`jdse {command}`", cache, lap.seconds) for (command, cache), lap in laps.items()]
    yield f"## Start-up\n\n{table(('command', 'compile cache', 'seconds'), rows)}"


def _jdse(arguments: list[str], cache: str, timeout: int) -> None:
    # The user's own cache is left alone. This one keeps the same programs as that would.
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": str(_LEAST_SECONDS_WORTH_KEEPING),
    }
    command = [sys.executable, "-m", "jdse", *arguments]
    done = subprocess.run(command, env=environment, timeout=timeout, capture_output=True, text=True)
    if done.returncode:
        raise ChildProcessError(done.stderr)
