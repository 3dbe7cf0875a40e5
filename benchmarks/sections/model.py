"""The default filter against its own model: its intervals, and what its approximations cost."""

import copy
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.drawn import Drawn, scores
from benchmarks.plan import Plan
from benchmarks.recorded import errors
from benchmarks.report import pair, table
from jdse.estimation.driver import Estimator
from jdse.estimation.loading import elapsed_steps, load_inputs
from jdse.estimation.result import Estimate
from jdse.filters.registry import DEFAULT
from jdse.filters.settings import resolve
from jdse.filters.sparse.assumptions import REFIT_GROWTH
from jdse.io.example import make_day
from jdse.io.networks import load_grid
from jdse.io.networks.pandapower.library import Net, named_net
from jdse.reference.grid_model import Trail
from jdse.runtime.devices import computing

_ABOUT = """\
Seeded days, pooled. Each pair is for |V| and the angle. Coverage is the share of errors within \
1.96 σ, and width the root mean square of σ over that of the error. The filter is told of no \
switching."""
# What is switched in each. A radial network has no line that could trip and leave all supplied.
_NETWORKS = {
    "case24_ieee_rts": ["trip", "tap"],
    "case39": ["trip", "tap"],
    "case89pegase": ["trip", "tap"],
    "create_cigre_network_lv": [],
}
_SMALL, _MOST_DENSE_BUSES, _FIRST_SEED = "case14", 50, 1000


def report(plan: Plan) -> Iterator[str]:
    yield f"## The default filter's model\n\n{_ABOUT}"
    frames = plan.frames or plan.size(24, 9)
    seeds = range(_FIRST_SEED, _FIRST_SEED + (plan.runs or plan.size(30, 1)))
    with computing(device=plan.device), warnings.catch_warnings(action="ignore"):
        names = plan.grids_or(_SMALL, *_NETWORKS)
        if _SMALL in names:
            header = "filter", "RMSE, p.u. / degrees", "coverage", "width"
            yield table(header, list(_approximations(named_net(_SMALL), frames, seeds)))
        header = "network", "days", "RMSE, p.u. / degrees", "coverage", "width", "over 6 σ, ‰"
        for name in (name for name in names if name != _SMALL):
            yield table(header, list(_intervals(name, frames, seeds)))


def _approximations(net: Net, frames: int, seeds: range) -> Iterator[tuple[str, ...]]:
    drawn = Drawn(net)
    model, days = drawn.model, [drawn.day(frames, seed) for seed in seeds]
    filters = {
        "u, θ and b together": model.exact,
        "split into an update and a systematic fit": model.staged,
        "the systematic fit only now and then": partial(model.staged, growth=REFIT_GROWTH),
        "a diagonal and four factors carried on": partial(
            model.staged, growth=REFIT_GROWTH, factors=4
        ),
        f"`{DEFAULT.name}`, which also learns its variances": drawn.sparse,
    }
    for name, run in filters.items():
        yield name, *_figures([run(read) for read, _ in days], [truth for _, truth in days])[:3]


def _intervals(name: str, frames: int, seeds: range) -> Iterator[tuple[str, ...]]:
    if len((net := named_net(name)).bus) <= _MOST_DENSE_BUSES:
        drawn = Drawn(net)
        readings, truths = zip(*(drawn.day(frames, seed) for seed in seeds), strict=True)
        yield name, "drawn from the model", *_figures([*map(drawn.sparse, readings)], [*truths])
    grid = load_grid(net)
    # Its copies share their room, so that few days compile anything.
    estimator = Estimator(grid, DEFAULT.name, resolve(DEFAULT.name))
    eventful = {"faults": ["bias", "stuck"], "switching": _NETWORKS.get(name, []), "loading": 0.8}
    days: dict[str, dict[str, Any]] = {
        "two faulty meters" + ", two changes" * bool(eventful["switching"]): eventful,
        "R, X and C out by 8, 3 and 5 %": {"impedance_error": 0.08},
    }
    for label, how in days.items():
        tracks = []
        for seed in seeds:
            day = make_day(net, frames, seed, **how)
            recording = load_inputs(grid, day.readings)[1]
            fitted = copy.copy(estimator).update(recording, elapsed_steps(recording.seconds))
            states = Estimate(DEFAULT.name, grid, recording, fitted, grid.positions).states
            parts = errors(states, day.truth), states[["vm_std_pu", "va_std_degree"]].to_numpy()
            both = np.stack(parts)[:, np.isfinite(parts[0]).all(axis=1)] * [1, np.pi / 180]
            tracks.append(Trail(*both[:, :, None, ::-1]))
        yield name, label, *_figures(tracks, [0 * track.x for track in tracks])


def _figures(tracks: list[Trail], truths: list[np.ndarray]) -> tuple[str, ...]:
    rmse, coverage, width, far = scores(tracks, truths)
    shares = (f"{a:.2f} / {b:.2f}" for a, b in (coverage, width))
    return pair(rmse * [1, 180 / np.pi]), *shares, "{:.1f} / {:.1f}".format(*1e3 * far)
