"""The posterior Cramér–Rao bound of a random walk, on the host.

By Tichavský, Muravchik and Nehorai, *IEEE Transactions on Signal Processing* 46 (1998), page 1386.
With additive noise it is the Kalman recursion, with each noise's variance replaced by the inverse
of its Fisher information, and Hᵀ R⁻¹ H by its mean over the truths:

    Jₖ = (F Jₖ₋₁⁻¹ Fᵀ + Q)⁻¹ + E[Hᵀ R⁻¹ H].

It holds for an estimator that knows of the start only its first guess. Events count as known.
"""

import hashlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jdse.grid.dense.state import free_nodes, split_state, start_state
from jdse.grid.jacobian import differentials
from jdse.grid.meters import Meters
from jdse.grid.network import Grid
from jdse.io.scenario import Component, Scenario
from jdse.noises import noise_law
from jdse.runtime.results import stored_result
from jdse.simulation.events import attack_shifts, bad_data_effects, load_effects
from jdse.simulation.metering import port_table, scenario_metering

# The recursion is dense, and beyond this would take longer than a sparse filter.
_MOST_NODES = 300
# The mean over the truths takes this many antithetic pairs. It changes slowly, and is taken again
# when the walk has grown older by this factor.
_PAIRS, _AGEING = 8, 1.25


def posterior_bound(
    grid: Grid, scenario: Scenario, steps: int, start_variance: float
) -> Float[np.ndarray, "steps 2"] | None:
    """The least RMSE of |V| and of the angle at each step, or None where it is not known."""
    is_late = any(group.reporting.delay for group in scenario.meters)
    if scenario.loads or any(scenario.persistence or ()) or is_late or grid.nodes > _MOST_NODES:
        return None
    job = steps, start_variance
    return stored_result(
        "bound",
        lambda: (_digest(grid), scenario.contents, job),
        lambda: _recursion(grid, scenario, *job),
    )


def _digest(grid: Grid) -> str:
    ports, places = grid.port_admittance, port_table(grid).to_numpy().tolist()
    arrays = ports.data, ports.indices, ports.indptr, grid.voltage, grid.role
    named = repr((places, grid.buses.index.tolist())).encode()
    return hashlib.sha256(b"".join([named, *(array.tobytes() for array in arrays)])).hexdigest()


def _recursion(
    grid: Grid, scenario: Scenario, steps: int, start_variance: float
) -> Float[np.ndarray, "steps 2"] | None:
    metering = scenario_metering(grid, scenario)
    drift, spread = _moments(scenario.process_noise)
    step_variance = spread and 1 / fisher_information(scenario.process_noise)
    precision = fisher_information(scenario.reading_noise)
    if not np.isfinite([spread, precision, step_variance]).all() or (spread and not step_variance):
        return None

    gain = metering.variance / scenario.r if scenario.noise_follows_meters else 1
    weight = precision / gain * (1 if metering.dropout is None else 1 - metering.dropout)
    lost = np.isnan(bad_data_effects(grid, scenario, metering.meters, steps)[1])
    is_read = metering.is_due(steps) & ~lost
    mean, cov = start_state(grid), start_variance * np.eye(len(start_state(grid)))
    normal = np.random.default_rng(0).normal(size=(_PAIRS, len(mean)))
    antithetic = np.r_[normal, -normal] / np.sqrt(np.mean(normal**2, axis=0))

    @lru_cache(16)
    def information(centre: bytes, age: int, read: bytes) -> np.ndarray:
        truths = np.frombuffer(centre) + np.sqrt(spread * _AGEING**age) * antithetic
        roots = np.sqrt(weight * np.frombuffer(read, bool) / len(truths))
        whitened = jacobians(truths, roots)
        return (whitened.T @ whitened).toarray()

    jacobians, variances = _jacobians(grid, metering.meters), []
    events = *load_effects(grid, scenario, steps), attack_shifts(grid, scenario, steps), is_read
    for step, (factor, shift, attack, read) in enumerate(zip(*events, strict=True), 1):
        mean, age = (mean + drift) * factor + shift, round(np.log(step) / np.log(_AGEING))
        cov = np.outer(factor, factor) * (cov + step_variance * np.eye(len(mean)))
        learned = information((mean + attack).tobytes(), age, read.tobytes())
        cov = np.linalg.solve(np.eye(len(mean)) + cov @ learned, cov)
        variances.append([cov.diagonal()[-grid.nodes :].sum(), cov.diagonal()[: -grid.nodes].sum()])
    return np.sqrt(np.array(variances) / grid.nodes)


def _jacobians(grid: Grid, meters: Meters) -> Callable[[np.ndarray, np.ndarray], sparse.csr_array]:
    """A function that stacks H at several states, with each meter's row scaled."""
    admittance, node = grid.port_admittance[meters.port], grid.port_node[meters.port]
    entries, count = admittance.tocoo(), len(node)
    row, column = np.r_[entries.row, :count], np.r_[entries.col, node]
    free = free_nodes(grid)
    is_free = np.isin(column, free)
    rows = np.r_[row[is_free], row]
    columns = np.r_[np.searchsorted(free, column[is_free]), len(free) + column]

    def stacked(states: np.ndarray, scale: np.ndarray) -> sparse.csr_array:
        magnitude, angle = split_state(grid, states)
        voltage = magnitude * np.exp(1j * angle)
        current = (admittance @ voltage.T).T
        reciprocal = 1 / np.where(current == 0, np.inf, current)
        a, b = differentials(meters.quantity, voltage[:, node], current, reciprocal)
        # dV = V (j dθ + d|V| / |V|), and dI = Y dV.
        change = np.c_[a[:, entries.row] * entries.data, b] * voltage[:, column] * scale[row]
        values = np.c_[-change.imag[:, is_free], change.real / magnitude[:, column]]
        places = (rows + count * np.arange(len(states))[:, None]), np.tile(columns, len(states))
        shape = count * len(states), states.shape[1]
        return sparse.csr_array((values.ravel(), (places[0].ravel(), places[1])), shape)

    return stacked


def fisher_information(components: list[Component]) -> float:
    """Of a mixture about its location: 4 ∫ (d√f/dx)² dx. Infinite if its density has a step."""
    components = [each for each in components if each.weight]
    if any(noise_law(each.kind).density is None or not each.scale for each in components):
        return np.inf
    standard = 1e-3 * np.sinh(np.linspace(-20, 20, 20_001))
    x = np.unique([(each.mean or 0) + each.scale * standard for each in components])
    density = sum(_density(each, x) for each in components)
    return float(4 * np.sum(np.diff(np.sqrt(density)) ** 2 / np.diff(x)))


def _density(component: Component, x: np.ndarray) -> np.ndarray:
    standard: Any = noise_law(component.kind).density
    shifted = (x - (component.mean or 0)) / component.scale
    return component.weight / component.scale * standard(shifted, component.shape or 0.0)


def _moments(components: list[Component]) -> tuple[float, float]:
    """A mixture's mean and variance."""
    weight, mean, variance = np.array(
        [(c.weight, c.mean or 0, _variance(c)) for c in components if c.weight]
    ).T
    centre = np.average(mean, weights=weight)
    return float(centre), float(weight @ (variance + (mean - centre) ** 2))


def _variance(component: Component) -> float:
    standard = noise_law(component.kind).variance(component.shape or 0.0)
    return component.scale and component.scale**2 * standard
