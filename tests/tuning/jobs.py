"""One small job, whose shape the tests share so that it compiles once."""

SMALL = {"population": 6, "iterations": 4, "runs": 2, "steps": 20}
SMALL_OPTIONS = [word for key, count in SMALL.items() for word in (f"--{key}", count)]
