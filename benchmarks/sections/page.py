"""How large a report is, and how soon a browser has it ready for use."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

import pandapower.networks

import jdse
from benchmarks.browser import offline_page, open_report, painted
from benchmarks.plan import Plan
from benchmarks.report import table
from jdse.io.example import make_day

_FRAMES = 12


def report(plan: Plan) -> Iterator[str]:
    rows = []
    for name in plan.grids_or("case14", "case1354pegase", "case9241pegase"):
        net = getattr(pandapower.networks, name)()
        day = make_day(net, _FRAMES, faults=["stuck", "reversed", "ratio"])
        with warnings.catch_warnings(action="ignore"), TemporaryDirectory() as folder:
            result = jdse.estimate(net, day.readings, device=plan.device)
            path, began = Path(folder, "day.html"), perf_counter()
            jdse.write_report(result, path)
            writing = perf_counter() - began
            rows.append((name, writing, path.stat().st_size / 1e6, *in_browser(path, plan.rounds)))
    header = ("grid", "written in, s", "MB", "ready after, s", "a step of the slider, s")
    yield f"## The report, of {_FRAMES} frames\n\n{table(header, rows)}"


def in_browser(path: Path, rounds: int) -> tuple[float, float]:
    """Each round has a new browser, which has started but has nothing in its caches."""
    laps = []
    for _ in range(rounds):
        with offline_page() as page:
            page.goto("data:text/html,started")
            painted(page)
            began = perf_counter()
            open_report(page, path)
            ready = perf_counter()
            slider = page.locator("#slider")
            slider.press("ArrowRight" if slider.input_value() == "0" else "ArrowLeft")
            painted(page)
            laps.append((ready - began, perf_counter() - ready))
    return median(lap[0] for lap in laps), median(lap[1] for lap in laps)
