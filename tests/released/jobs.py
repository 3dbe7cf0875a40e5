"""Jobs that release bd27ee1 began and never finished. `interrupted/` holds what they left.

To write those files again, run this file where that release is the one installed.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import jdse

RELEASED, INTERRUPTED = Path(__file__).parent / "bd27ee1", Path(__file__).parent / "interrupted"

_SMALL = {"population": 4, "iterations": 6, "runs": 2, "fresh_runs": 4}
SIMULATED = _SMALL | {"network": "ieee14", "steps": 10}
RECORDED = _SMALL | {"network": RELEASED / "network.json", "readings": RELEASED / "readings.csv"}
_TUNABLE = ("ukf", "mcc-ukf", "ckmc-ukf", "ckmmc-ukf", "adaptive-ckmmc")
TUNES = {
    **{f"simulated-{name}": SIMULATED | {"filter": name} for name in _TUNABLE},
    **{f"recorded-{name}": RECORDED | {"filter": name} for name in _TUNABLE},
    "events": SIMULATED | {"filter": "ukf", "scenario": 3, "steps": 40, "precision": 32},
    "load-step": SIMULATED | {"filter": "ukf", "scenario": INTERRUPTED / "load-step.toml"},
    "settings": SIMULATED | {"settings": {"kernels": 3, "p0": 1e-3}, "bounds": {"q": (1e-6, 1e-4)}},
}
REPRODUCTION = {"grids": "ieee14", "runs": 2, "steps": 35}
REPRODUCTION |= {"population": 2, "iterations": 1, "tuning_runs": 1}


def interrupt_at(words):
    def progress(done, total, note):
        if words in note:
            raise KeyboardInterrupt

    return progress


if __name__ == "__main__":
    for name, job in TUNES.items():
        with contextlib.suppress(KeyboardInterrupt):
            path = INTERRUPTED / f"{name}.json"
            jdse.tune(**job, checkpoint=path, progress=interrupt_at("iteration 1"))
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.suppress(KeyboardInterrupt):
            jdse.reproduce(folder, **REPRODUCTION, progress=interrupt_at("the optimisers"))
        shutil.make_archive(str(INTERRUPTED / "pieces"), "zip", Path(folder) / "pieces")
