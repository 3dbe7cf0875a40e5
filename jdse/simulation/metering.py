"""A scenario's meters on a grid: where they are, and how well and how often each reports."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jdse.errors import InputError, listed
from jdse.grid.meters import Meters, paper_meters
from jdse.grid.network import DEAD, Grid
from jdse.io.scenario import MeterReporting, MeterSelection, Scenario

# A meter where nothing flows still errs: as if this share of the usual flow did.
_IDLE_SHARE = 0.1


class ScenarioMetering(NamedTuple):
    """`variance` is what the filters are told. `delay` and `dropout` may be None, for none."""

    meters: Meters
    variance: Float[np.ndarray, " m"]
    period: Int[np.ndarray, " m"]
    delay: Int[np.ndarray, " m"] | None
    dropout: Float[np.ndarray, " m"] | None

    def is_due(self, steps: int) -> Bool[np.ndarray, "steps m"]:
        """A meter reads at step 1 and each period after it, and is heard its delay later."""
        taken = np.arange(steps)[:, None] - (0 if self.delay is None else self.delay)
        return (taken >= 0) & (taken % self.period == 0)


def scenario_meters(grid: Grid, scenario: Scenario) -> Meters:
    return scenario_metering(grid, scenario).meters


def scenario_metering(grid: Grid, scenario: Scenario) -> ScenarioMetering:
    groups = [(_meters(grid, selection), reporting) for selection, reporting in scenario.meters]
    groups = groups or [(paper_meters(grid), MeterReporting())]
    places, reportings = zip(*groups, strict=True)
    counts = [len(each.port) for each in places]

    def by_meter(values: list) -> np.ndarray | None:
        is_given = any(value is not None for value in values)
        return np.repeat([value or 0 for value in values], counts) if is_given else None

    return ScenarioMetering(
        meters=Meters(*map(np.concatenate, zip(*places, strict=True))),
        variance=np.concatenate([_variance(grid, *group, scenario.r) for group in groups]),
        period=np.repeat([each.period for each in reportings], counts),
        delay=by_meter([each.delay for each in reportings]),
        dropout=by_meter([each.dropout for each in reportings]),
    )


def _meters(grid: Grid, selection: MeterSelection) -> Meters:
    if selection.types is None:
        raise InputError(f"{selection.place}: 'types' is missing")
    on_branches = selection.element_type not in (None, "bus")
    default_places = ("from", "hv") if on_branches else ("bus",)
    ports = selected_ports(grid, selection._replace(at=selection.at or default_places))
    for quantity in selection.types:
        if quantity in ("v", "va") and ports.max() >= grid.nodes:
            raise InputError(f"{selection.place}: '{quantity}' is read at buses only")
    return Meters.at(*((quantity, ports) for quantity in selection.types))


def _variance(grid: Grid, meters: Meters, reporting: MeterReporting, r: float) -> np.ndarray:
    absolute, relative = reporting.std_dev, reporting.relative_std_dev
    if relative is None:
        return np.full(len(meters.port), r if absolute is None else absolute**2)
    return (absolute or 0) ** 2 + (relative * _ranges(grid, meters)) ** 2


def _ranges(grid: Grid, meters: Meters) -> np.ndarray:
    """The size of each meter's phasor in the solved case: |V|, |I| or |S|, and 1 for an angle."""
    current = np.abs(grid.port_admittance @ grid.voltage)
    flowing = current[current > 1e-6 * max(current.max(), 1e-3)]
    current += _IDLE_SHARE * (np.median(flowing) if len(flowing) else 1)
    voltage, current = np.abs(grid.voltage)[grid.port_node[meters.port]], current[meters.port]
    kinds = [meters.quantity == name for name in ("v", "va", "i")]
    return np.select(kinds, [voltage, 1, current], voltage * current)


def port_table(grid: Grid) -> pd.DataFrame:
    """A row for each bus and branch end in service. Buses that are joined share a `port`."""
    buses = grid.buses.assign(element_type="bus", element=grid.buses.index, side="bus")
    ends = grid.ends.assign(port=grid.nodes + np.arange(len(grid.ends)))
    columns = ["element_type", "element", "side", "name", "node", "port"]
    places = pd.concat([buses.assign(port=buses["node"])[columns], ends[columns]])
    return places[places["node"] != DEAD]


def selected_ports(grid: Grid, selection: MeterSelection) -> np.ndarray:
    places = port_table(grid)
    if selection.element_type:
        places = places[places["element_type"] == selection.element_type]
    if selection.at:
        places = places[places["side"].isin(selection.at)]
    if places.empty:
        raise InputError(f"{selection.place}: {grid.name} has no such place for a meter")
    if selection.elements:
        kinds = places["element_type"].unique()
        if len(kinds) > 1:
            raise InputError(f"{selection.place}: give an element_type, one of {listed(kinds)}")
        if absent := sorted(set(selection.elements) - set(places["element"])):
            raise InputError(
                f"{selection.place}: {grid.name} has no {kinds[0]} {listed(absent)} in service"
            )
        places = places[places["element"].isin(selection.elements)]
    return np.unique(places["port"])
