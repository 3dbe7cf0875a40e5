import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

PATIENCE = 180


class Member(NamedTuple):
    """A real process, with a folder of its own as if on another machine."""

    process: subprocess.Popen
    folder: Path

    def finish(self):
        out, err = self.process.communicate(timeout=PATIENCE)
        return self.process.returncode, out, err

    def files(self):
        return sorted(path.name for path in self.folder.iterdir())


@pytest.fixture
def coordinator():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def start(tmp_path, coordinator):
    """Start one of two processes. The first is told by options, the second by its environment."""
    members = []

    def launch(process_id, *arguments, devices=1):
        cluster = {"coordinator": coordinator, "bind": coordinator, "processes": 2}
        cluster |= {"process-id": process_id, "join-timeout": 60, "heartbeat-timeout": 10}
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        if process_id == 0:
            arguments += tuple(f"--{key}={value}" for key, value in cluster.items())
        else:
            for key, value in cluster.items():
                environment[f"JDSE_{key.upper().replace('-', '_')}"] = str(value)
        folder = tmp_path / str(process_id)
        folder.mkdir()
        process = subprocess.Popen(
            [sys.executable, "-m", "jdse", *arguments],
            cwd=folder,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        members.append(Member(process, folder))
        return members[-1]

    yield launch
    for member in members:
        member.process.kill()
        member.process.wait()
