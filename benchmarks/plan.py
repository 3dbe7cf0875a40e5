"""What the command line asks of the sections."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Plan:
    """Without `grids`, `runs` or `frames`, each section chooses its own."""

    quick: bool
    device: str | None
    rounds: int
    grids: tuple[str, ...]
    runs: int | None
    timeout: int
    frames: int | None
    pandapower: bool
    against: Path | None

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    @property
    def steps(self) -> int:
        return self.size(100, 10)

    @property
    def device_option(self) -> list[str]:
        return [f"--device={self.device}"] if self.device else []

    def grids_or(self, *usual: str) -> tuple[str, ...]:
        return self.grids or (usual[:1] if self.quick else usual)

    def runs_or(self, usual: int) -> int:
        return self.runs or self.size(usual, min(usual, 4))
