"""A recording's estimated voltages with their bands, and its flagged readings."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jdse.estimation.result import Estimate
from jdse.grid.recording import METER_COLUMNS
from jdse.plots.style import legend_below, nth_line, panels, plain

_MOST_BUSES = 5
_SIGMAS_FOR_95 = 1.96
_WIDEST_LINEAR_AXIS = 200


def plot_estimate(estimate: Estimate, buses: list[int] | None = None) -> Figure:
    """|V| and angle with 95 % bands. Unless named, buses are picked to span the voltage range."""
    figure, (magnitude, angle, flagged) = panels(3, 1, (10, 8), sharex=True)
    by_bus = estimate.states.groupby("bus")
    for place, bus in enumerate(buses or _spanning(by_bus["vm_pu"].mean().dropna())):
        states, look = by_bus.get_group(bus), nth_line(place + 1)
        _band(magnitude, states["vm_pu"], states["vm_std_pu"], look | {"label": f"bus {bus}"})
        # Transformers shift angles by far more than loads move them.
        change = states["va_degree"] - states["va_degree"].mean()
        _band(angle, change, states["va_std_degree"], look)
    magnitude.set(ylabel="|V| (p.u.)", title=f"{estimate.filter}, with 95 % bands")
    angle.set(ylabel="angle less its mean (°)")
    _flags(flagged, estimate)
    legend_below(figure)
    return figure


def _spanning(means: pd.Series) -> list[int]:
    ranks = np.linspace(0, len(means) - 1, min(_MOST_BUSES, len(means))).round().astype(int)
    return sorted(means.sort_values().index[ranks])


def _band(axes: Axes, value: pd.Series, std: pd.Series, look: dict) -> None:
    frames, margin = np.arange(len(value)), _SIGMAS_FOR_95 * std
    if len(value) < 3:
        look = look | {"markevery": None}
    axes.plot(frames, value, **look)
    axes.fill_between(frames, value - margin, value + margin, color=look["color"], alpha=0.2, lw=0)


def _flags(axes: Axes, estimate: Estimate) -> None:
    frames, flags, faults = estimate.frames, estimate.flags, estimate.bad_meters
    frame = np.repeat(np.arange(len(frames)), frames["flagged"])
    biased = pd.MultiIndex.from_frame(faults.loc[faults["fault"] == "bias", METER_COLUMNS])
    lasting = pd.MultiIndex.from_frame(flags[METER_COLUMNS]).isin(biased)
    kinds = [
        (~lasting, "spike", "x", "#777777"),
        (lasting, "meter with a lasting bias", "o", "#D55E00"),
    ]
    for chosen, label, marker, colour in kinds:
        sigmas = flags["residual_sigma"][chosen]
        axes.scatter(frame[chosen], sigmas, s=14, marker=marker, color=colour, label=label)
    # One sentinel value would otherwise flatten every other flag.
    if flags["residual_sigma"].abs().max() > _WIDEST_LINEAR_AXIS:
        axes.set_yscale("symlog", linthresh=10)
    axes.set(ylabel="flagged residual (σ)", xlabel="time")

    def time_at(position: float, _: object) -> str:
        inside = 0 <= position < len(frames)
        return plain(frames["time"].iloc[int(position)]) if inside else ""

    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(FuncFormatter(time_at))
