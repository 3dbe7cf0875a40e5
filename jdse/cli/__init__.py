"""The `jdse` command. Commands import what they need when they run, so `--help` is quick."""

import gc

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main() -> None:
    # The libraries make a million lasting objects, which Python would search for garbage again and
    # again as they are imported, and once more at the exit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from jdse.cli import app

    try:
        app.main()
    finally:
        gc.freeze()
