"""Makes the built-in grids from pandapower's cases: `python -m jdse.io.networks.regenerate`."""

from dataclasses import replace

import numpy as np

from jdse.grid.network import Grid, Switchgear
from jdse.io.networks.builtin import BUILT_IN, write_built_in
from jdse.io.networks.pandapower.grid import pandapower_grid
from jdse.io.networks.pandapower.library import named_net

CASES = {"ieee14": "case14", "ieee30": "case_ieee30", "ieee57": "case57"}
# The transformers whose from end in the IEEE data is the one that pandapower calls lv.
LV_FIRST = {"ieee14": range(0), "ieee30": range(2, 4), "ieee57": range(17)}


def from_pandapower(name: str) -> Grid:
    net = named_net(CASES[name])
    if name == "ieee57":
        net.trafo["tap_side"] = "lv"  # pandapower's case has every tap on the wrong side.
    grid = pandapower_grid(name, net)
    ends = grid.ends
    turned = ((ends["element_type"] == "trafo") & ends["element"].isin(LV_FIRST[name])).to_numpy()
    order = np.arange(len(ends))
    order[turned] = order[turned].reshape(-1, 2)[:, ::-1].ravel()
    equipment = grid.switchgear.equipment
    turned_ends = equipment.ends.iloc[order].reset_index(drop=True)
    return Switchgear(replace(equipment, ends=turned_ends)).saved_grid()


if __name__ == "__main__":
    for built_in in BUILT_IN:
        write_built_in(from_pandapower(built_in).switchgear.equipment)
