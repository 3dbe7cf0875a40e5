"""Filling in the page's template."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from jdse.errors import InputError
from jdse.io.output import check_outputs, staged
from jdse.io.text import checked_path

if TYPE_CHECKING:
    from jdse.estimation.result import Estimate


def write_report(estimate: "Estimate", path: str | os.PathLike[str]) -> None:
    """Write the findings, a map and the detail as one HTML file, which opens without a network."""
    check_report_path(checked_path(path))
    check_outputs([path], [])
    with staged(path) as (draft,):
        draft.write_bytes(render_report(estimate))


def check_report_path(path: str | os.PathLike[str] | None) -> None:
    if path is not None and Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report's name must end in .html")


def render_report(estimate: "Estimate") -> bytes:
    # These are slow to import, and `estimate` checks the path above whether or not it has one.
    import jinja2
    from plotly.offline import get_plotlyjs

    from jdse.plots.report.contents import contents

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("report.html")
    text = page.render(contents(estimate), plotly=get_plotlyjs())
    # A file's name need not be valid Unicode.
    return text.encode(errors="replace")
