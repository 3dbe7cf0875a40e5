"""What large grids and long recordings cost."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import jdse
from jdse import InputError
from jdse.estimation import driver
from jdse.estimation.estimation import fit
from jdse.estimation.loading import load_inputs
from jdse.filters.settings import resolve
from jdse.io.networks import load_grid
from jdse.runtime.devices import computing


def test_a_dense_filter_refuses_a_large_grid_with_the_cost():
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 1500, 20)
    pp.create_ext_grid(net, buses[0])
    pp.create_lines_from_parameters(net, buses[1:] // 4, buses[1:], 0.1, 0.2, 0.1, 0, 0.3)
    meters = {"measurement_type": "v", "element_type": "bus", "element": buses, "side": ""}
    grid, readings = load_grid(net), pd.DataFrame(meters).assign(time=0, value=1.0, std_dev=0.01)
    for call in (
        lambda: jdse.estimate(grid, readings, "ckmmc-ukf"),
        lambda: jdse.Stream(grid, "adaptive-ckmmc").update(readings),
        lambda: jdse.tune(grid, "ukf", readings=readings),
    ):
        with pytest.raises(InputError, match=r"1,500 nodes .* \d+ s a frame .* GB .* sparse-ckmmc"):
            call()


def test_memory_grows_with_the_frames_only_by_the_results(net, sound, monkeypatch):
    grid, day = load_inputs(net, sound.readings)
    monkeypatch.setattr(driver, "_READINGS_AT_ONCE", day.values.size)

    def peak_and_results(days, start=tracemalloc.start):
        frames = np.pad(np.arange(len(day.times)), (0, (days - 1) * len(day.times)), "reflect")
        recording = replace(day.cut(frames), seconds=900.0 * np.arange(len(frames)))
        with computing() as machine:
            start()
            fitted = fit(grid, recording, "sparse-ckmmc", resolve("sparse-ckmmc"), False, machine)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        arrays = [*vars(fitted).values(), *(each.voltage for each in fitted.stretches)]
        return np.array([peak, sum(getattr(array, "nbytes", 0) for array in arrays)])

    for days in (2, 8):
        peak_and_results(days, lambda: None)  # Compiles.
    peak, results = peak_and_results(8) - peak_and_results(2)
    # The results are held twice while their pieces are joined.
    assert peak < 2.2 * results
