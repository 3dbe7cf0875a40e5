"""From a network and a recording to states."""

from collections.abc import Mapping, Sequence

import numpy as np

from jdse.errors import ComputationError, InputError, listed, warn
from jdse.estimation.diagnosis import diagnose
from jdse.estimation.problem import Problem, load_problem
from jdse.estimation.residuals import Residuals, mostly_flagged
from jdse.estimation.result import Estimate, spans, undetermined_messages
from jdse.estimation.tracking import follow
from jdse.filters.driver import Track
from jdse.filters.settings import Settings
from jdse.grid.network import DEAD
from jdse.grid.observability import Observability
from jdse.io.filter_choice import choose
from jdse.io.networks import NetworkSource
from jdse.io.params import ParamsSource
from jdse.io.readings import ReadOptions
from jdse.io.tables import TableSource
from jdse.runtime.devices import computing
from jdse.runtime.progress import Progress, silent

DEFAULT_FILTER = "adaptive-ckmmc"


def estimate(
    network: NetworkSource,
    readings: TableSource | None = None,
    filter: str | None = None,
    *,
    smooth: bool = False,
    meters: TableSource | None = None,
    params: ParamsSource | Sequence[ParamsSource] | None = None,
    settings: Mapping[str, object] | None = None,
    options: ReadOptions | None = None,
    device: str | None = None,
    progress: Progress = silent,
) -> Estimate:
    """Estimate every bus voltage at every time of a recording. The inputs are left unchanged.

    Whatever is skipped, undetermined, unconverged or suspicious raises a `JdseWarning`.

    Args:
        network: A name, a path or a pandapower net.
        readings: A path or a DataFrame. If left out, the net's own `measurement` table.
        filter: `adaptive-ckmmc`, unless named here or by `params`.
        smooth: Use the later readings too.
        meters: What each column of a wide table is.
        params: A parameter file from `tune`.
        settings: Overrides such as `{"sigma1": 9}`.
        options: What settles an ambiguous file.
    """
    name, resolved = choose_one(filter, params, settings)
    if smooth and name == "wls":
        raise InputError("wls takes each frame alone, so it has nothing to smooth")
    with computing(device=device) as machine:
        problem = load_problem(network, readings, meters, options)
        followed = follow(problem, name, resolved, smooth, machine, progress)
        residuals = Residuals.of(problem, followed)
        for message in diagnose(problem, name, residuals):
            warn(message)
        sight = Observability(problem.grid, name == DEFAULT_FILTER)
        result = concluded(problem, name, followed, residuals, sight)
    if len(dead := problem.grid.buses.index[problem.grid.buses["node"] == DEAD]):
        warn(f"bus {listed(dead)}: out of service or without supply, so left empty")
    return result


def choose_one(
    filter: str | None,
    params: ParamsSource | Sequence[ParamsSource] | None,
    settings: Mapping[str, object] | None,
) -> tuple[str, Settings]:
    choice, *others = choose(filter, [DEFAULT_FILTER], params, settings)
    if others:
        raise InputError(f"choose one filter, not {choice.filter} and {others[0].filter}")
    return choice.filter, choice.resolved()


def concluded(
    problem: Problem, name: str, followed: Track, residuals: Residuals, sight: Observability
) -> Estimate:
    """The result, with a warning for every frame and bus that it cannot vouch for."""
    times = problem.recording.times
    lost = ~np.isfinite(np.sum(followed.mean, axis=1))
    if lost.all():
        raise ComputationError(f"{name} diverged at once; run jdse check on the readings")
    if lost.any():
        warn(f"{name} diverged, so the states are empty in {spans(times, lost)}")
    if np.any(unconverged := ~np.asarray(followed.info.converged) & ~lost):
        warn(f"{name} did not converge in {spans(times, unconverged)}")
    if np.any(doubtful := mostly_flagged(problem.recording, residuals) & ~unconverged):
        warn(
            f"most readings, or all voltages, were flagged in {spans(times, doubtful)}; "
            "distrust the states there"
        )

    # Least squares gives a flagged reading its full say, so for it that reading still counts.
    heard = np.asarray(followed.info.weight) > 0.5
    frame, meter = np.nonzero(np.isfinite(residuals.sigmas) & ~residuals.flagged)
    heard[frame, problem.channels.of_reading[frame, meter]] = True
    undetermined = sight.undetermined(problem.measure, heard)
    for message in undetermined_messages(problem.grid, times, undetermined):
        warn(f"{message}; the values there are guesses, with standard deviations to match")
    return Estimate(name, problem.grid, problem.recording, followed, residuals, undetermined)
