"""Small networks that share one compiled program, and comparing events with what was switched."""

import pandapower as pp
import pandas as pd

LABEL = ["measurement_type", "element_type", "element", "value"]


def town():
    """Two transformers on a split busbar, a ring that is run open, and a spur.

    Switch 0 is the coupler, and switch 1 holds line 3 open. Line 6 feeds the spur, buses 8 and 9.
    """
    net = pp.create_empty_network()
    pp.create_bus(net, 110)
    pp.create_buses(net, 9, 20)
    pp.create_ext_grid(net, 0, 1.02)
    for bus in (1, 2):
        pp.create_transformer(net, 0, bus, "25 MVA 110/20 kV", tap_changer_type="Ratio")
    pp.create_switch(net, 1, 2, "b")
    for start, end in [(1, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 2), (3, 8), (8, 9)]:
        pp.create_line(net, start, end, 2.5, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_switch(net, 5, 3, "l", closed=False)
    for bus, power in {3: 1.5, 4: 2.0, 5: 2.5, 6: 0.8, 7: 0.6, 8: 1.0, 9: 1.2}.items():
        pp.create_load(net, bus, power, 0.3 * power)
    pp.create_shunt(net, 7, -1.0, step=1, max_step=3)
    return net


def rows(table, day):
    """The changes of a table of positions or events, each led by its frame."""
    frames = pd.Index(day.truth["time"].unique()).get_indexer(table["time"])
    labels = table[LABEL].itertuples(index=False, name=None)
    return sorted((frame, *label) for frame, label in zip(frames.tolist(), labels, strict=True))
