"""The `jdse` command. Commands import what they need when they run, so `--help` is quick."""

import gc
import os

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main() -> None:
    # The libraries make a million lasting objects, which Python would search for garbage again and
    # again as they are imported, and once more at the exit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # Each core has its own task. The threads of the two OpenBLAS would only spin as they start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from jdse.cli import app

    try:
        app.main()
    finally:
        gc.freeze()
