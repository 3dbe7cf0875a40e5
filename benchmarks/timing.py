"""Timing contenders in turn, so that a busy moment falls on all of them alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

Key = TypeVar("Key")


class Lap(NamedTuple):
    """One go at a job: the time for each step or frame, and what came out."""

    seconds: float
    result: Any
    compile_seconds: float | None = None
    build_seconds: float | None = None


Contender = Callable[[], Lap]


def timed(work: Callable[[], Any], count: int, compile_seconds: float | None = None) -> Contender:
    """`work` does `count` steps or frames."""

    def lap() -> Lap:
        began = time.perf_counter()
        result = work()
        return Lap((time.perf_counter() - began) / count, result, compile_seconds)

    return lap


def race(contenders: Mapping[Key, Contender], rounds: int) -> dict[Key, Lap]:
    """Each contender's median time, with the result and the compile time of its first round."""
    laps = [{key: contender() for key, contender in contenders.items()} for _ in range(rounds)]
    return {
        key: first._replace(seconds=statistics.median(lap[key].seconds for lap in laps))
        for key, first in laps[0].items()
    }


def fastest(setups: Mapping[str, Contender]) -> tuple[str, Contender]:
    """The best of several ways to run one peer, after a trial of each."""
    trials = race(setups, rounds=1)
    best = min(trials, key=lambda name: trials[name].seconds)
    return best, setups[best]


def with_blas_threads(contender: Contender, threads: int) -> Contender:
    def lap() -> Lap:
        with threadpool_limits(threads, user_api="blas"):
            return contender()

    return lap
