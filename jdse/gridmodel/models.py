"""What the drivers ask of a filter on a grid, whether it is dense or sparse."""

import hashlib
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jdse.errors import InputError
from jdse.filters.registry import Entry, entry
from jdse.filters.settings import Settings
from jdse.filters.sparse.model import Outcome
from jdse.filters.sparse.problem import Refits
from jdse.filters.types import State
from jdse.grid.channels import Channels
from jdse.grid.inputs import Inputs, node_inputs, references
from jdse.grid.network import Grid
from jdse.grid.observability import Observability
from jdse.grid.outages import outage_readings
from jdse.grid.parameters import Dependence, Priors, Stated
from jdse.grid.phasors import Coordinates
from jdse.grid.recording import Recording
from jdse.grid.sites import coordinates_of

_NODES_KEPT = 60_000


@dataclass(frozen=True, eq=False)
class Network:
    """A grid as a filter takes it. `occupied` buses draw power although they were saved empty."""

    grid: Grid
    occupied: Bool[np.ndarray, " buses"] | None = None

    @cached_property
    def inputs(self) -> Inputs:
        return node_inputs(self.grid, self.occupied)

    @cached_property
    def coordinates(self) -> Coordinates:
        return coordinates_of(self.grid)

    @cached_property
    def references(self) -> np.ndarray:
        return references(self.grid)

    @cached_property
    def dependence(self) -> Dependence:
        return Dependence.of(self.grid)


class Built(NamedTuple):
    """A filter for some channels. Its `step` gives a `State` and an `Outcome`.

    Attributes:
        channels: How many readings it takes, with any padding.
        block: How many frames should go to the device at once, at most.
    """

    filter: Any
    channels: int
    block: int
    observability: Observability


class Recent(OrderedDict[Any, Any]):
    """A cache that forgets what was used longest ago."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._most = most

    def made(self, key: Any, make: Callable[[], Any]) -> Any:
        self[key] = value = self.pop(key) if key in self else make()
        if len(self) > self._most:
            self.popitem(last=False)
        return value


class Models(ABC):
    """One filter, built for each network and set of channels that a recording brings.

    The host holds a filter's `memory` between blocks of frames, and saves it with a stream.
    """

    params: Any
    # What the user knows of the network's parameters. It must be set before any filter is built.
    stated: Sequence[Stated] = ()
    # So must this, if a derivative will be taken through the filter.
    is_differentiated: bool = False

    def __init__(self, grid: Grid, name: str, settings: Settings) -> None:
        self.entry, self.settings, self.saved = entry(name), settings, Network(grid)
        self.most_kept = int(np.clip(_NODES_KEPT // grid.nodes, 6, 64))
        self._networks = Recent(self.most_kept)

    @cached_property
    def priors(self) -> Priors:
        return Priors.of(self.saved.grid.switchgear.equipment, self.stated)

    def network_at(self, positions: np.ndarray) -> Network:
        saved = self.saved.grid
        if np.array_equal(positions, saved.positions):
            return self.saved
        return self._networks.made(
            digest(positions), lambda: Network(saved.switchgear.grid_at(positions))
        )

    def shown(self, read: Channels) -> Float[np.ndarray, "frames channels"]:
        """Without an outage's zeros. A filter with a fixed Q gets them, as in the paper."""
        if self.entry.forecasts:
            return read.values
        return np.where(outage_readings(read), np.nan, read.values)

    @abstractmethod
    def channels(self, grid: Grid, recording: Recording) -> Channels:
        """The readings that the filter can model."""

    @abstractmethod
    def reserve(self, recording: Recording) -> None:
        """Get ready for a recording, or refuse one that the filter cannot follow."""

    @abstractmethod
    def built(self, network: Network, read: Channels, refits: Refits = Refits.FREELY) -> Built: ...

    @abstractmethod
    def first_memory(self, network: Network) -> Any: ...

    @abstractmethod
    def carried(self, memory: Any, old: Network, new: Network) -> Any:
        """The memory after a change of the network."""

    @abstractmethod
    def state_of(self, memory: Any, built: Built) -> State: ...

    @abstractmethod
    def memory_of(self, state: State) -> Any: ...

    @abstractmethod
    def unpadded(self, outcome: Outcome, nodes: int) -> Outcome:
        """Of some frames, for a network's own nodes."""

    @abstractmethod
    def polar(self, network: Network, outcome: Outcome) -> Float[np.ndarray, "frames nodes 4"]:
        """|V| and the angle, then their standard deviations."""

    @abstractmethod
    def arrays(self, memory: Any, network: Network) -> dict[str, np.ndarray]:
        """The memory as a saved stream holds it."""

    @abstractmethod
    def restored(self, arrays: Mapping[str, np.ndarray], network: Network) -> Any:
        """The inverse of `arrays`. A KeyError names one that is missing or does not fit."""


def is_sparse(filter: Entry) -> bool:
    """Which form a filter takes on a grid. The sparse normal equations need float64."""
    if filter.sparse and not jax.config.values["jax_enable_x64"] and not filter.dense:
        raise InputError(f"{filter.name} needs a precision of 64 bits")
    return bool(filter.sparse) and jax.config.values["jax_enable_x64"]


def models_for(grid: Grid, name: str, settings: Settings, is_stream: bool = False) -> Models:
    """Call it inside `computing`. Each kind takes a while to import, and most jobs need one."""
    if is_sparse(entry(name)):
        from jdse.gridmodel.sparse import SparseModels

        return SparseModels(grid, name, settings)
    from jdse.gridmodel.dense import DenseModels

    return DenseModels(grid, name, settings, is_stream)


def digest(*arrays: np.ndarray) -> bytes:
    return hashlib.blake2b(b"|".join(np.asarray(array).tobytes() for array in arrays)).digest()
