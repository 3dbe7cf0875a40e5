import os
import subprocess
import sys

import pytest

from jdse.cli.app import jdse as command_group


def python(code, **environment):
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()[-1]


def test_help_imports_neither_jax_nor_pandapower():
    helps = [["--help"], *([name, "--help"] for name in command_group.commands)]
    code = f"""
import sys
from jdse.cli.app import run
assert not any(run(arguments) for arguments in {helps})
print(sorted({{"jax", "pandapower", "pandas"}} & set(sys.modules)))
"""
    assert python(code) == "[]"


@pytest.mark.parametrize("name", [None, *command_group.commands])
def test_every_help_ends_with_an_example(jdse_command, name):
    text = jdse_command(*filter(None, [name]), "--help").out
    assert text.rsplit("\n\n", 1)[-1].split()[1] == "jdse"


def test_importing_every_public_name_changes_no_setting_of_jax():
    code = """
import jax
before = dict(jax.config.values)
from jdse import *
changed = [key for key, value in before.items() if jax.config.values[key] != value]
jax.config.update("jax_num_cpu_devices", 3)  # This fails if JAX has been started.
print(changed)
"""
    assert python(code) == "[]"


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set as on Linux")
@pytest.mark.parametrize("wanted", [True, False])
def test_a_built_in_grid_needs_no_pandapower_and_the_cache_can_be_turned_off(tmp_path, wanted):
    code = """
import sys
from jdse.cli.app import run
print(run("simulate ieee14 --filter ekf --runs 2 --steps 2".split()), "pandapower" in sys.modules)
"""
    environment = {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    assert python(code, JDSE_CACHE=str(int(wanted)), **environment) == "0 False"
    assert any(tmp_path.glob("jdse/compiled/*over_tasks*")) == wanted
