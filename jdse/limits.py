"""Sizes beyond which input is refused at once. All lie well above real use."""

from jdse.errors import InputError

FILE_BYTES = 2 * 2**30
UNPACKED_BYTES = 4 * 2**30
NETWORK_BYTES = 256 * 2**20
SETTINGS_BYTES = 16 * 2**20
BUSES = 20_000
RUNS = 10_000_000
STEPS = 1_000_000
# Frames times meters: the size of a recording once it is laid out as a table.
READINGS = 200_000_000


def require_at_most(amount: int, limit: int, what: str, place: str = "") -> None:
    if amount > limit:
        prefix = f"{place}: " if place else ""
        raise InputError(f"{prefix}{amount:,} {what} is over the limit of {limit:,}")
