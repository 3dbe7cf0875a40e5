import subprocess
import sys

import numpy as np
import pytest

from jdse.io.networks import load_grid
from jdse.io.networks.regenerate import from_pandapower


@pytest.mark.parametrize(("name", "branches"), [("ieee14", 20), ("ieee30", 41), ("ieee57", 80)])
def test_stored_grids_equal_pandapowers(name, branches, assert_same_grid):
    grid = load_grid(name)
    assert len(grid.ends) == 2 * branches
    assert_same_grid(grid, from_pandapower(name))


def test_57_bus_taps_are_at_the_first_end():
    grid = load_grid("ieee57")
    row = grid.ends.query("element_type == 'trafo' and element == 0").index[0]
    # The published branch from bus 4 to bus 18 has x = 0.555 and a ratio of 0.97.
    assert grid.ends["bus"][row] == 3
    np.testing.assert_allclose(grid.end_admittance[row, 3], 1 / (0.555j * 0.97**2))


def test_loading_imports_neither_pandapower_nor_jax():
    code = (
        "import sys; from jdse.io.networks import load_grid; load_grid('ieee57');"
        "print({'pandapower', 'jax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_grid_is_returned_as_it_is():
    grid = load_grid("ieee14")
    assert load_grid(grid) is grid
