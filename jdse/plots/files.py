"""Saving figures."""

from pathlib import Path
from typing import TYPE_CHECKING

from jdse.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")


def check_plot_path(path: str | None) -> None:
    if path is not None and Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(_SUFFIXES)}")


def save_figure(figure: "Figure", path: Path) -> None:
    figure.savefig(path, dpi=120)
