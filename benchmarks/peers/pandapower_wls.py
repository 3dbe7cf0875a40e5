"""pandapower's WLS, frame by frame. Results are the states, and how many frames it solved."""

import copy
import time

import pandapower
import pandas as pd
from pandapower.estimation import estimate, remove_bad_data

from benchmarks.timing import Contender, Lap
from jdse.io.networks.pandapower.library import Net, quietly


def pandapower_wls(net: Net, readings: pd.DataFrame, removing: bool) -> Contender:
    """Starts from the solved case, as jdse does. Filling its measurement table is not timed."""
    net = copy.deepcopy(net)
    with quietly():
        pandapower.runpp(net, calculate_voltage_angles=True)
    solved = net.res_bus.copy()
    tables = {when: _measurements(net, frame) for when, frame in readings.groupby("time")}

    def solve() -> bool:
        if removing:
            return bool(remove_bad_data(net, init="results"))
        return bool(estimate(net, init="results")["success"])

    def lap() -> Lap:
        seconds, successes, states = 0.0, 0, {}
        for when, measurements in tables.items():
            net.measurement, net.res_bus = measurements.copy(), solved.copy()
            net.res_bus_est = solved * float("nan")
            with quietly():
                began = time.perf_counter()
                successes += solve()
                seconds += time.perf_counter() - began
            states[when] = net.res_bus_est[["vm_pu", "va_degree"]].copy()
        table = pd.concat(states, names=["time", "bus"]).reset_index()
        return Lap(seconds / len(tables), (table, successes))

    return lap


def _measurements(net: Net, frame: pd.DataFrame) -> pd.DataFrame:
    sides = pd.Series([side or None for side in frame["side"]], frame.index, object)
    table = frame.assign(name=None, side=sides)[net.measurement.columns]
    return table.astype(net.measurement.dtypes).reset_index(drop=True)
