"""Reading a network from text, by way of a file."""

from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from jdse.io.networks import load_grid


def grid_of_text(name, text):
    """Messages begin with the bare `name`, whose suffix chooses the format."""
    with TemporaryDirectory() as folder, chdir(folder):
        Path(name).write_text(text, "utf-8")
        return load_grid(name)
