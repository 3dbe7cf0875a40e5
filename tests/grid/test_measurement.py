import jax
import numpy as np
import pandapower as pp
import pytest

from jdse.grid.dense.measurement import measurement_function, sinusoid
from jdse.grid.dense.state import start_state
from jdse.grid.meters import Meters, paper_meters
from jdse.io.example import example_network
from jdse.io.networks import load_grid
from jdse.reference import power_readings

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("build", [measurement_function, power_readings])
def test_every_kind_of_meter_reads_what_pandapowers_power_flow_gives(build):
    net = example_network()
    net.ext_grid["va_degree"] = 12.0
    pp.create_shunt(net, 1, q_mvar=-4, p_mw=0.1)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    grid = load_grid(net)

    def read(quantity, ports):
        return np.asarray(build(grid, Meters.at((quantity, ports)))(start_state(grid)))

    nodes, ends = grid.buses["node"].to_numpy(), grid.nodes + np.arange(len(grid.ends))
    np.testing.assert_allclose(read("v", nodes), net.res_bus["vm_pu"], atol=1e-8)
    np.testing.assert_allclose(np.degrees(read("va", nodes)), net.res_bus["va_degree"], atol=1e-6)
    base_ka = grid.base_mva / (3**0.5 * grid.ends["base_kv"])
    for quantity, unit, base in [("p", "mw", 100), ("q", "mvar", 100), ("i", "ka", base_ka)]:
        expected = [
            net[f"res_{end.element_type}"].at[end.element, f"{quantity}_{end.side}_{unit}"]
            for end in grid.ends.itertuples()
        ]
        np.testing.assert_allclose(read(quantity, ends) * base, expected, atol=1e-5)
    for quantity, column in [("p", "p_mw"), ("q", "q_mvar")]:
        shunt = (net.bus.index == 1) * net.res_shunt.at[0, column]
        np.testing.assert_allclose(
            -100 * read(quantity, nodes), net.res_bus[column] - shunt, atol=1e-5
        )


@pytest.mark.parametrize(
    ("name", "n", "m"), [("ieee14", 27, 82), ("ieee30", 59, 172), ("ieee57", 113, 331)]
)
def test_the_papers_grids_have_its_sizes(name, n, m):
    grid = load_grid(name)
    assert (len(start_state(grid)), len(paper_meters(grid).port)) == (n, m)


def test_the_sine_and_its_derivative_are_exact_to_rounding():
    angle = np.linspace(-50, 50, 10_001)
    values, slopes = jax.jvp(lambda at: sinusoid(1.0, at), (angle,), (np.ones_like(angle),))
    np.testing.assert_allclose(values, np.sin(angle), rtol=0, atol=1e-15)
    np.testing.assert_allclose(slopes, np.cos(angle), rtol=0, atol=np.spacing(50.0))
