"""The text of small plugins."""

import re
from pathlib import Path

_PAGE = (Path(__file__).parents[2] / "docs/tutorials/own-filter.md").read_text()
MANUALS = re.findall(r"```python\n(.*?)```", _PAGE, re.DOTALL)[0]

HOLD = """
from types import SimpleNamespace

import jdse


def build(measure, transition):
    def step(params, state, reading):
        return state, None

    return SimpleNamespace(init=lambda mean, cov: jdse.State(mean + SHIFT, cov), step=step)


jdse.register_filter("hold", build, settings={"c": 1.0}, bounds={"c": (0.5, 2)})
"""
