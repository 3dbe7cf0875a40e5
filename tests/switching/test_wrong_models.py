import copy
import re

import numpy as np
import pandapower.networks as pn
import pytest

from jdse.io.example import make_day
from tests.estimation.tools import estimate, rmse


@pytest.mark.parametrize(("line", "factor"), [(2, 0.4), (4, 2.0)])
def test_a_wrong_length_is_named_with_its_factor(line, factor):
    net, saved = pn.case9(), pn.case9()
    saved.line.loc[line, "length_km"] /= factor
    day = make_day(net, 8, spikes=0)
    result, said = estimate(saved, day.readings)
    (message,) = [message for message in said if "impedance" in message]
    assert message.startswith(f"line {line}:")
    assert float(re.search(r"fit ([\d.]+) times", message)[1]) == pytest.approx(factor, rel=0.08)
    assert result.events.empty
    assert result.bad_meters.empty
    right = estimate(net, day.readings)[0]
    assert np.allclose(result.branch_flows()["p_mw"], right.branch_flows()["p_mw"], atol=1)


def test_a_bus_that_should_be_empty_is_believed_to_draw_power(net):
    saved = copy.deepcopy(net)
    saved.load.loc[1, "in_service"] = False
    day = make_day(net, 8, spikes=0)
    result, said = estimate(saved, day.readings)
    assert any(message.startswith("bus 4 should be empty, with load 1") for message in said)
    assert result.events.empty
    assert result.bad_meters.empty
    right = estimate(net, day.readings)[0]
    assert (rmse(result.states, day.truth) < 1.3 * rmse(right.states, day.truth)).all()
