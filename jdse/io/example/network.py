"""The small network of `jdse example`."""

import numpy as np

from jdse.io.networks.pandapower.library import Net, quietly


def example_network() -> Net:
    """A 110 kV ring of four substations, one of which feeds a 20 kV loop that is run open."""
    with quietly():
        import pandapower as pp

        net = pp.create_empty_network("example", sn_mva=100)
        ring = pp.create_buses(net, 4, 110, name=["Grid", "North", "East", "South"])
        town = pp.create_buses(net, 5, 20, name=["Town", "Mill", "School", "Farm", "Harbour"])
        pp.create_ext_grid(net, ring[0], vm_pu=1.02)
        pp.create_lines(net, ring, np.roll(ring, -1), [32, 24, 28, 41], "243-AL1/39-ST1A 110.0")
        cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
        loop = pp.create_lines(net, town, np.roll(town, -1), [3.1, 2.4, 4.2, 2.8, 3.6], cable)
        pp.create_switch(net, town[3], loop[2], "l", closed=False)
        pp.create_transformer(net, ring[2], town[0], "25 MVA 110/20 kV", tap_pos=-2)
        power = np.array([38, 27, 3.2, 1.4, 0.9, 4.1])
        pp.create_loads(net, [ring[1], ring[3], *town[1:]], p_mw=power, q_mvar=0.3 * power)
        pp.create_gen(net, ring[3], p_mw=20, vm_pu=1.01)
        pp.create_sgen(net, town[3], p_mw=1.5)
    names = net.bus["name"]
    net.line["name"] = net.line["from_bus"].map(names) + " - " + net.line["to_bus"].map(names)
    net.trafo["name"] = "Town transformer"
    return net
