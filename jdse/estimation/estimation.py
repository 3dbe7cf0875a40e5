"""From a network and a recording to states."""

import os
from collections.abc import Mapping, Sequence
from importlib.metadata import version

import numpy as np

from jdse.errors import InputError, kept_warnings, warn
from jdse.estimation.caveats import caveats, dead_bus_messages
from jdse.estimation.driver import Estimator
from jdse.estimation.fitted import Fitted
from jdse.estimation.loading import elapsed_steps, load_inputs, require_readings, warn_of_unused
from jdse.estimation.parameter_errors import parameter_warnings
from jdse.estimation.result import Estimate, frame_at
from jdse.estimation.signs_and_units import diagnose
from jdse.estimation.topology.changes import model_warnings
from jdse.filters.plugins.loading import PluginFiles
from jdse.filters.registry import entry
from jdse.filters.settings import Settings
from jdse.grid.network import Grid
from jdse.grid.parameters import Stated
from jdse.grid.recording import Recording
from jdse.io.filter_choice import choose_for_recording, with_forecast
from jdse.io.networks import NetworkSource
from jdse.io.params import ParamsSource
from jdse.io.priors import read_priors
from jdse.io.readings import ReadOptions, with_every
from jdse.io.solved import kept_source
from jdse.io.tables import TableSource
from jdse.runtime.devices import Machine, computing
from jdse.runtime.effort import compiling_for
from jdse.runtime.plugins import load_plugins, require_sound_plugins
from jdse.runtime.progress import Progress, silent

# Unoptimised code takes about a second longer over this many.
_TINY_READINGS = 10_000


def estimate(
    network: NetworkSource,
    readings: TableSource | None = None,
    filter: str | None = None,
    *,
    smooth: bool = False,
    meters: TableSource | None = None,
    positions: TableSource | None = None,
    priors: TableSource | None = None,
    search: bool = True,
    every: str | None = None,
    at: object = None,
    params: ParamsSource | Sequence[ParamsSource] | None = None,
    settings: Mapping[str, object] | None = None,
    forecast: str | None = None,
    plugins: PluginFiles | None = None,
    options: ReadOptions | None = None,
    device: str | None = None,
    progress: Progress = silent,
) -> Estimate:
    """Estimate every bus voltage at every time of a recording. The inputs are left unchanged.

    Whatever is skipped, undetermined, unconverged or suspicious raises a `JdseWarning`.

    Args:
        network: A name, a path or a pandapower net.
        readings: SCADA and PMU measurements and pseudo-measurements, as a path or a DataFrame. If
            left out, the net's own `measurement` table.
        filter: `sparse-ckmmc`, unless named here or by `params`.
        smooth: Use the later readings too.
        meters: What each column of a wide table is.
        positions: Statuses, taps and steps as they change. They may also stand among the readings.
        priors: How well impedances and ratios are known, for a kind of branch or for one.
        search: Find topology errors, which are changes that were not told, and parameter errors.
            Only `sparse-ckmmc` does.
        every: An interval such as `5min`, to gather each device's own stamps into frames.
        at: A time that you will give to `to_pandapower`. If no frame has it, that is said before
            the estimation.
        params: A parameter file from `tune`.
        settings: Overrides such as `{"sigma1": 9}`.
        forecast: `holt` or `walk`, for a filter that takes a transition.
        plugins: Python files that register filters of your own.
        options: What settles an ambiguous file.
    """
    with kept_warnings() as said, computing(device=device) as machine:
        offered, settings = load_plugins(plugins), with_forecast(settings, forecast)
        name, resolved = choose_for_recording(filter, params, settings, offered)
        require_sound_plugins([name])
        if smooth and entry(name).is_static:
            raise InputError(f"{name} takes each frame alone, so it has nothing to smooth")
        if smooth and not entry(name).smooths:
            hint = "; register it with smooths=True if it can" if entry(name).is_plugin else ""
            raise InputError(f"{name} does not smooth{hint}")
        options = with_every(options, every)
        grid, recording = load_inputs(network, readings, meters, positions, options, progress)
        if at is not None and str(at) != "peak":
            frame_at(recording, at)
        stated = read_priors(priors, grid, options)
        fitted = fit(grid, recording, name, resolved, smooth, machine, progress, search, stated)
        require_readings(recording, fitted.unused)
        warn_of_unused(recording, fitted.unused)
        tables = {"meters": meters, "positions": positions, "priors": priors}
        result = Estimate(
            name,
            grid,
            recording,
            fitted,
            grid.positions,
            warnings=said,
            provenance=_provenance(grid, recording, tables, name + ", smoothed" * smooth, resolved),
            _source=kept_source(network),
        )
        buses, dead = grid.buses.index, np.isnan(fitted.states[..., 0])
        dead &= ~dead.all(axis=1, keepdims=True) | dead.all(axis=0)
        for message in (
            *diagnose(grid, recording, name, fitted),
            *model_warnings(grid, fitted.events),
            *parameter_warnings(result.parameter_errors),
            *caveats(name, buses, recording, fitted),
            *dead_bus_messages(buses, recording.times, dead),
        ):
            warn(message)
    return result


def fit(
    grid: Grid,
    recording: Recording,
    name: str,
    settings: Settings,
    smooth: bool,
    machine: Machine,
    progress: Progress = silent,
    search: bool = True,
    priors: Sequence[Stated] = (),
) -> Fitted:
    estimator = Estimator(grid, name, settings, smooth, search, priors=priors)
    follow = estimator.smoothed if smooth else estimator.update
    is_tiny = machine.platform == "cpu" and recording.values.size <= _TINY_READINGS
    with compiling_for(is_tiny and bool(entry(name).sparse)):
        return follow(recording, elapsed_steps(recording.seconds), progress)


def _provenance(
    grid: Grid,
    recording: Recording,
    tables: Mapping[str, TableSource | None],
    filter: str,
    settings: Settings,
) -> dict[str, str]:
    given = {
        what: os.fspath(source) if isinstance(source, str | os.PathLike) else "a table"
        for what, source in tables.items()
        if source is not None
    }
    return {
        "network": grid.name,
        "readings": recording.source,
        **given,
        "filter": filter,
        "settings": ", ".join(f"{key}={value}" for key, value in settings.items()),
        "version": f"jdse {version('jdse')}",
    }
