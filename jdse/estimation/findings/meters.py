"""A meter's fault in words. Each function takes a row of `Estimate.bad_meters`."""

from collections.abc import Callable
from typing import Any

from jdse.estimation.findings.wording import Clock, printable


def fault_size(meter: Any) -> str:
    size = f"{float(f'{abs(meter.size):.3g}'):,g} {meter.unit}"
    return {
        "spikes": f"up to {size} out",
        "bias": f"reads {size} too {'high' if meter.size > 0 else 'low'}",
        "ratio": f"reads {meter.ratio:.3g} times the true value",
    }.get(meter.fault, f"typically {size} out")


def fault_period(meter: Any, clock: Clock) -> str:
    began, last = clock.label_of(meter.began), clock.label_of(meter.last)
    if meter.fault != "spikes" and not meter.mended:
        return f"since {began}"
    if began == last:
        return f"at {began}"
    return f"between {began} and {last}" if meter.fault == "spikes" else f"from {began} to {last}"


def fault_in_words(meter: Any, clock: Clock, named: Callable[[str], str] = printable) -> str:
    """Such as `bias since 08:40, reads 2 MW too high`."""
    fault = "wrong ratio" if meter.fault == "ratio" else meter.fault
    words = f"{fault} {fault_period(meter, clock)}, {fault_size(meter)}"
    return words + (f"; or else the fault is in {named(meter.group)}" if meter.group else "")
