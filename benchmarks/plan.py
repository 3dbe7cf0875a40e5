"""What the command line asks of the sections."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Plan:
    """`grids` and `runs` are None where each section is to choose its own."""

    quick: bool
    device: str | None
    rounds: int
    grids: list[str] | None
    runs: int | None
    timeout: int

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    @property
    def steps(self) -> int:
        return self.size(100, 10)

    @property
    def device_option(self) -> list[str]:
        return [f"--device={self.device}"] if self.device else []

    def grids_or(self, *usual: str) -> list[str]:
        return self.grids or list(usual[:1] if self.quick else usual)

    def runs_or(self, usual: int) -> int:
        return self.runs or self.size(usual, min(usual, 4))
