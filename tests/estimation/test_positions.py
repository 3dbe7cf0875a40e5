"""Told positions, against pandapower's power flow on a net that was switched in the same way."""

import copy

import jax
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import jdse
from jdse import InputError
from jdse.estimation.loading import load_inputs
from jdse.estimation.runner import run_sparse_block
from jdse.filters.settings import resolve
from jdse.grid.channels import channels
from jdse.gridmodel.sparse import SparseModels
from jdse.io.example import Change, make_day
from jdse.io.networks import load_grid
from tests.estimation.tools import (
    METER,
    STATE,
    assert_close,
    errors,
    estimate,
    frame_of,
    keys,
    rows_of,
    without,
)

pytestmark = pytest.mark.filterwarnings("ignore::jdse.errors.JdseWarning")

FRAMES, SCHOOL, COUPLER = 18, 6, 1
TAP, SPLIT, JOIN, CUT_OFF, BACK, TRIP = 4, 6, 8, 10, 13, 15
CHANGES = [
    Change(TAP, "tap", "trafo", 0, -5),
    Change(SPLIT, "status", "switch", COUPLER, 0),
    Change(JOIN, "status", "switch", COUPLER, 1),
    Change(CUT_OFF, "status", "line", 5, 0),
    Change(BACK, "status", "line", 5, 1),
    Change(TRIP, "status", "line", 2, 0),
]


@pytest.fixture(scope="module")
def station(net):
    """North has a second busbar, with a load and the line to East."""
    net = copy.deepcopy(net)
    busbar = pp.create_bus(net, 110, name="North B")
    pp.create_switch(net, 1, busbar, "b", index=COUPLER)
    pp.create_load(net, busbar, p_mw=12, q_mvar=4)
    net.line.loc[1, "from_bus"] = busbar
    return net


@pytest.fixture(scope="module")
def grid(station):
    return load_grid(station)


@pytest.fixture(scope="module")
def exact(station):
    """Its loads are far from the saved ones."""
    faultless = {"noise": 0, "spikes": 0, "missing": 0, "set_points": 0}
    return make_day(station, FRAMES, loading=0.8, scatter=0.3, switching=CHANGES, **faultless)


@pytest.fixture(scope="module")
def noisy(exact):
    readings = exact.readings
    noise = np.random.default_rng(0).standard_normal(len(readings))
    return readings.assign(value=readings["value"] + readings["std_dev"] * noise)


@pytest.fixture(scope="module")
def batch(grid, exact, noisy):
    return estimate(grid, noisy, positions=exact.positions)[0]


@pytest.mark.parametrize("how", [{}, {"filter": "wls"}, {"smooth": True}], ids=str)
def test_states_and_flows_are_those_of_each_time(grid, exact, how):
    result, _ = estimate(grid, exact.readings, positions=exact.positions, **how)
    assert_close(result.states, exact.truth, vm_pu=5e-4, va_degree=0.03)
    assert result.frames["converged"].all()
    assert result.flags.empty
    assert result.bad_meters.empty
    pd.testing.assert_frame_equal(result.positions, exact.positions, check_dtype=False)

    dead = result.states[result.states["vm_pu"].isna()]
    assert dead["bus"].tolist() == [SCHOOL] * (BACK - CUT_OFF)
    assert dead["time"].tolist() == result.frames["time"][CUT_OFF:BACK].tolist()

    flows = exact.readings[rows_of(exact.readings, "p")].merge(result.branch_flows())
    assert len(flows) >= 9 * FRAMES
    assert ((flows["p_mw"] - flows["value"]).abs() < flows["std_dev"]).all()


def test_intervals_hold_through_every_change(batch, exact):
    table = errors(batch.states, exact.truth)
    ratio = np.abs(table[STATE[:2]].to_numpy()) / (table[STATE[2:]].to_numpy() + 1e-12)
    assert (ratio < 1.96).mean(axis=0).min() > 0.9
    assert ratio.max() < 4.5


def test_a_bad_reading_is_flagged_in_the_very_frame_of_a_change(grid, exact, noisy):
    spoilt = rows_of(noisy, "p", "line", 0) & frame_of(noisy).isin([c.frame for c in CHANGES])
    readings = noisy.assign(value=noisy["value"] + 20 * noisy["std_dev"] * spoilt)
    flags = estimate(grid, readings, positions=exact.positions)[0].flags
    assert keys(flags) == keys(noisy[spoilt])
    true = flags.merge(exact.readings, on=["time", *METER], suffixes=("_read", ""))
    assert ((true["expected"] - true["value"]).abs() < 3 * true["std_dev"]).all()


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: str(change.frame))
def test_what_was_known_of_the_loads_outlasts_a_change(grid, exact, noisy, change):
    """In the frame of the change only the infeed's voltmeter is read."""
    frame, truth = frame_of(noisy), exact.truth[frame_of(exact.truth) == change.frame]
    blind = without(noisy, (frame == change.frame) & ~rows_of(noisy, "v", "bus", 0))
    knowing, ignorant = (
        errors(estimate(grid, readings, positions=exact.positions)[0].states, truth).abs()
        for readings in (blind[frame <= change.frame], blind[frame == change.frame])
    )
    assert knowing["va_degree"].max() < 0.5 * ignorant["va_degree"].max()
    # How the power of a busbar divides when it splits was never known.
    share = 1 if change.frame == SPLIT else 0.5
    assert knowing["va_std_degree"].max() < share * ignorant["va_std_degree"].max()
    assert (knowing[STATE[:2]].to_numpy() <= 3 * knowing[STATE[2:]].to_numpy() + 1e-9).all()


@pytest.mark.parametrize("given", ["at the start", "to update", "among the readings"])
def test_a_stream_equals_the_batch_across_a_save(grid, exact, noisy, batch, given, tmp_path):
    told, results = exact.positions, []
    stream = jdse.Stream(grid, positions=told if given == "at the start" else None)
    for number, (time, readings) in enumerate(noisy.groupby("time")):
        now = told[told["time"] == time]
        if given == "among the readings" and len(now):
            readings = pd.concat([readings, now])
        apart = now.drop(columns="time") if given == "to update" and len(now) else None
        results.append(stream.update(readings, positions=apart))
        if number in (SPLIT, CUT_OFF):
            stream.save(tmp_path / "stream.npz")
            stream = jdse.Stream.load(tmp_path / "stream.npz", grid)
    for table in (lambda r: r.states, lambda r: r.positions, lambda r: r.branch_flows()):
        joined = pd.concat([table(each) for each in results if len(table(each))], ignore_index=True)
        pd.testing.assert_frame_equal(joined, table(batch), rtol=1e-6, atol=1e-8)


def test_switching_compiles_nothing(grid, exact, noisy):
    stream, programs = jdse.Stream(grid, positions=exact.positions), []
    for _, readings in noisy[frame_of(noisy) <= CUT_OFF].groupby("time"):
        stream.update(readings)
        programs.append(len(run_sparse_block._programs))
    assert programs[TAP - 1] == programs[-1] > 0


def test_a_larger_grid_keeps_its_shapes_whatever_trips():
    """Small grids all share one shape, so they cannot show this."""
    grid = load_grid("ieee57")
    buses = pd.DataFrame({"element": grid.buses.index, "element_type": "bus", "side": ""})
    places = pd.concat([buses, grid.ends[METER[1:]][::2]])
    readings = pd.concat([places.assign(measurement_type=kind) for kind in "pq"])
    _, recording = load_inputs(grid, readings.assign(time=0, value=0.0, std_dev=1.0))
    models, table = (
        SparseModels(grid, "sparse-ckmmc", resolve("sparse-ckmmc")),
        grid.switchgear.table,
    )
    models.reserve(recording)

    def shapes(positions):
        network = models.network_at(positions)
        built = models.built(network, channels(network.grid, recording))
        return [leaf.shape for leaf in jax.tree.leaves(built.filter)]

    saved = shapes(grid.positions)
    branches = np.flatnonzero(table["element_type"] == grid.ends["element_type"].iloc[0])
    for row in branches[table["measurement_type"].to_numpy()[branches] == "status"][::11]:
        assert shapes(np.where(np.arange(len(table)) == row, 0, grid.positions)) == saved


def test_check_sees_each_frame_at_its_own_positions(grid, exact):
    """Only the coupler ties North B's voltage to a meter."""
    readings = exact.readings
    kept = rows_of(readings, "v") | rows_of(readings, "p", "line") | rows_of(readings, "q", "line")
    near = (readings["element_type"] == "line") & readings["element"].isin([1, 2])
    readings = readings[kept & ~near & ~rows_of(readings, "v", "bus", 9)]
    assert 9 not in jdse.check(grid, readings).undetermined
    told = jdse.check(grid, readings, positions=exact.positions)
    assert told.undetermined[9] == JOIN - SPLIT
    assert told.counts["positions"] == len(CHANGES)


@pytest.mark.parametrize("filter", ["ukf", "adaptive-ckmmc"])
def test_a_dense_filter_refuses_positions(grid, exact, filter):
    refusal = f"{filter} cannot follow positions; use sparse-ckmmc"
    with pytest.raises(InputError, match=refusal):
        jdse.estimate(grid, pd.concat([exact.readings, exact.positions]), filter)
    frame = exact.readings[frame_of(exact.readings) == TAP]
    with pytest.raises(InputError, match=refusal):
        jdse.Stream(grid, filter).update(frame, positions=exact.positions[:1])
