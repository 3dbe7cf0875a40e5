import socket

import jax
import pytest

import jdse
from jdse.runtime.cluster import _Address


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"coordinator": "127.0.0.1"}, "the coordinator must be HOST:PORT"),
        ({"coordinator": "127.0.0.1:70000"}, "a port from 1 to 65535"),
        ({"coordinator": None}, "also give --coordinator"),
        ({"processes": None, "process-id": None}, "also give --processes and --process-id"),
        ({"processes": 0}, "the number of processes must be"),
        ({"processes": "two"}, "not a valid integer"),
        ({"process-id": 2}, "from 0 to 1, not 2"),
        ({"process-id": -1}, "from 0 to 1, not -1"),
        ({"bind": "nonsense"}, "the bind address must be HOST:PORT"),
        ({"join-timeout": 0}, "the join timeout must be"),
        ({"heartbeat-timeout": 0}, "the heartbeat timeout must be"),
    ],
)
def test_a_bad_value_gives_one_line(jdse_command, coordinator, change, cause):
    values = {"coordinator": coordinator, "processes": 2, "process-id": 0} | change
    options = [f"--{key}={value}" for key, value in values.items() if value is not None]
    status, out, err = jdse_command("simulate", "ieee14", *options)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as server:
        taken = f"127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(jdse.InputError, match=f"{taken}: process 0 cannot listen"):
            jdse.join_cluster(taken, 2, 0)


def test_waiting_for_an_absent_coordinator_ends(coordinator):
    with pytest.raises(jdse.ComputationError, match="no coordinator answered"):
        jdse.join_cluster(coordinator, 2, 1, join_timeout=1)


def test_an_ipv6_host_keeps_its_brackets():
    address = _Address.parse("[::1]:7700", "the coordinator")
    assert (address, str(address)) == (("::1", 7700), "[::1]:7700")


def test_a_cluster_is_joined_with_a_warning_if_jax_drops_its_private_names(
    coordinator, monkeypatch
):
    from jax._src import xla_bridge

    monkeypatch.setattr(jax.distributed, "initialize", lambda *given, **named: None)
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    jax.devices()
    monkeypatch.delattr(xla_bridge, "make_cpu_client")
    with pytest.warns(jdse.JdseWarning, match="cannot be told to exchange results at 127.0.0.1"):
        jdse.join_cluster(coordinator, 1, 0)
