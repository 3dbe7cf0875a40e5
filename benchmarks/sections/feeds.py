"""Broken feeds: how many faults are found, how soon, and how many sound meters are blamed."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jdse
from benchmarks.plan import Plan
from benchmarks.recorded import kept
from benchmarks.report import table
from jdse.grid.recording import METER_COLUMNS
from jdse.io.example import make_day
from jdse.io.example.metering import MeterFault
from jdse.io.networks.pandapower.library import named_net

_ABOUT = """\
Days from `make_day`, with 1 % spikes and 2 % of the readings missing. A fault's first effect is \
its first reading that is missing, or 4 σ from what it would have been. It is found once its \
readings are kept from the estimate, or its silence is listed, and only if it is named in the end. \
A sound meter is blamed if it is listed for more than spikes."""
_NETWORKS = "case14", "case39", "create_cigre_network_mv", "create_cigre_network_lv"
_READINGS: dict[str, dict[str, Any]] = {
    "all digits": {},
    "three digits, deadband 1 σ": {"digits": 3, "deadband": 1.0},
}
# When each begins and ends, in twelfths of the day.
_FAULTS = {
    "frozen-station": (3, 7),
    "stuck": (2, 7),
    "dead": (4, 7),
    "silent": (5, 7),
    "reversed": (6, 8),
    "frozen-feed": (9, 10),
    "gap": (11, 11.5),
}
_EFFECT_SIGMAS, _IN_TIME = 4, 3


def report(plan: Plan) -> Iterator[str]:
    yield f"## Broken feeds\n\n{_ABOUT}"
    found, blamed = [], []
    with warnings.catch_warnings(action="ignore"):
        for label, options in _READINGS.items():
            days = [
                _day(network, seed, plan, options)
                for network in plan.grids_or(*_NETWORKS)
                for seed in range(plan.runs_or(5))
            ]
            delays = pd.DataFrame([delay for delay, _ in days])
            found += [(label, fault, *_figures(delays[fault].dropna())) for fault in delays]
            blamed.append((label, *np.sum([counts for _, counts in days], axis=0).tolist()))
    shares = "found", f"within {_IN_TIME} frames"
    yield table(("readings", "fault", "with an effect", *shares, "median delay"), found)
    yield table(("readings", "meters on sound days", "blamed", "blamed beside faults"), blamed)


def _figures(delays: pd.Series) -> tuple[object, ...]:
    found = delays[np.isfinite(delays)]
    median = float(found.median()) if len(found) else None
    return len(delays), len(found), int((found <= _IN_TIME).sum()), median


def _day(
    network: str, seed: int, plan: Plan, options: dict[str, Any]
) -> tuple[dict[str, float], tuple[int, int, int]]:
    """Each fault's delay; and the meters, and the sound ones blamed without and with the faults."""
    net, frames = named_net(network), plan.size(96, 24)
    faults = [
        MeterFault(fault, None, *(int(part * frames / 12) for part in during))
        for fault, during in _FAULTS.items()
    ]

    def write(folder: Path) -> None:
        for name, planted in (("sound", []), ("broken", faults)):
            day = make_day(net, frames, seed, loading=0.8, faults=planted, **options)
            day.readings.to_parquet(folder / f"{name}.parquet")
        day.faulty_meters.to_parquet(folder / "faulty.parquet")

    folder = kept(f"{network}-feeds-{frames}-{seed}-{len(options)}", write)
    sound, broken, faulty = (
        pd.read_parquet(folder / f"{name}.parquet") for name in ("sound", "broken", "faulty")
    )
    calm, result = (jdse.estimate(net, each, device=plan.device) for each in (sound, broken))
    right, read, std = (
        each.pivot(index="time", columns=METER_COLUMNS, values=column)
        for each, column in ((sound, "value"), (broken, "value"), (sound, "std_dev"))
    )
    has_effect = ~((read.reindex_like(right) - right).abs() <= _EFFECT_SIGMAS * std) & right.notna()
    is_known, named = _known(result).reindex_like(right).eq(True), _named(result)

    delays = {}
    for fault, _, start, end, _ in faults:
        meters = pd.MultiIndex.from_frame(faulty.loc[faulty["fault"] == fault, METER_COLUMNS])
        effects = np.flatnonzero(has_effect[meters][start:end].any(axis=1))
        if fault == "gap":
            delays[fault] = 0 if any(each.kind == "gap" for each in result.warnings) else np.inf
        elif len(effects):
            is_found = is_known[meters][start:end].mean(axis=1).to_numpy()[effects[0] :] > 0.5
            is_named = fault == "frozen-feed" or meters.isin(named).mean() > 0.5
            delays[fault] = is_found.argmax() if is_found.any() and is_named else np.inf
    own = faulty.loc[~faulty["fault"].isin(["frozen-feed", "gap"]), METER_COLUMNS]
    beside = len(named.difference(pd.MultiIndex.from_frame(own)))
    return delays, (right.shape[1], len(_named(calm)), beside)


def _known(result: jdse.Estimate) -> pd.DataFrame:
    """By time and meter, whether it was kept from the estimate or known to have failed."""
    fitted, recording = result._fitted, result._recording
    assert fitted.feed is not None
    is_known = fitted.flagged | fitted.feed.left_out
    for failure in fitted.feed.failures:
        is_known[failure.found : failure.last + 1, failure.meters] = True
    meters = pd.MultiIndex.from_frame(recording.meters[METER_COLUMNS])
    return pd.DataFrame(is_known, recording.times, meters)


def _named(result: jdse.Estimate) -> pd.MultiIndex:
    listed = result.bad_meters
    return pd.MultiIndex.from_frame(listed.loc[listed["fault"] != "spikes", METER_COLUMNS])
