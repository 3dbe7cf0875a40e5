import os

from hypothesis import HealthCheck, settings


def fuzzing(examples):
    """The same examples in every run. `JDSE_FUZZ` gives another number of them."""
    return settings(
        max_examples=int(os.environ.get("JDSE_FUZZ", examples)),
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
