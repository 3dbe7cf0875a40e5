import os
import subprocess
import sys
import threading
from contextvars import copy_context

import jax
import numpy as np
import pytest

from jdse import JdseWarning
from jdse.noises.classical import laplace_quantile
from jdse.runtime import cache, keys, programs
from jdse.runtime.cache import DiskCache, disk_cache, use_compile_cache
from jdse.runtime.effort import compiling_for, expect_one_job
from jdse.runtime.programs import StoredJit, loading_ahead
from jdse.sparse import native

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes of files")
QUANTILES = np.array([-0.5, 0.5])
LAPLACE = np.log([0.5, 2])


def later_command(*arguments, function=laplace_quantile, **options):
    """The result, and whether it had to be lowered."""
    program, lowered = StoredJit(function, **options), []
    jitted = program._jitted

    class Watched:
        def lower(self, *arguments):
            lowered.append(True)
            return jitted.lower(*arguments)

    program._jitted = Watched()
    return program(*arguments), any(lowered)


def test_a_stored_program_is_not_lowered_again(cache_folder):
    assert later_command(QUANTILES)[1]
    result, lowered = later_command(QUANTILES)
    np.testing.assert_allclose(result, LAPLACE, rtol=1e-5)
    assert not lowered


def test_a_command_loads_ahead_what_the_last_needed_and_uses_only_what_fits(
    cache_folder, monkeypatch
):
    threads, begun, load = [], threading.Event(), programs.deserialize_and_load

    def watched(*given):
        threads.append(threading.current_thread())
        begun.set()
        return load(*given)

    monkeypatch.setattr(programs, "deserialize_and_load", watched)
    with loading_ahead("job"), jax.enable_x64(True):
        later_command(QUANTILES)
    for count, is_new in [(2, False), (1, True)]:
        begun.clear()
        with loading_ahead("job"), jax.enable_x64(True):
            assert begun.wait(60)
            result, lowered = later_command(QUANTILES[:count])
        np.testing.assert_allclose(result, LAPLACE[:count], rtol=1e-5)
        assert (result.dtype, lowered) == (np.float64, is_new)
    assert len(threads) == 2
    assert threading.current_thread() not in threads


@pytest.mark.parametrize("wanted", ["1", "0"])
def test_calls_from_python_keep_their_programs_too(tmp_path, monkeypatch, wanted):
    monkeypatch.setattr(cache, "_is_command", False)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JDSE_CACHE", wanted)
    settings = dict(jax.config.values)
    assert [later_command(QUANTILES)[1] for _ in range(2)] == [True, wanted == "0"]
    assert jax.config.values == settings


def test_whatever_a_program_depends_on_is_in_its_key(cache_folder, monkeypatch):
    later_command(QUANTILES)
    assert later_command(QUANTILES[:1])[1]
    assert later_command(QUANTILES, compiler_options={"xla_cpu_enable_fast_math": False})[1]
    with jax.enable_x64(True):
        assert later_command(QUANTILES)[0].dtype == np.float64
    with jax.default_matmul_precision("highest"):
        assert later_command(QUANTILES)[1]
    with jax.default_device(jax.devices()[-1]):
        assert later_command(QUANTILES)[0].devices() == {jax.devices()[-1]}
    monkeypatch.setattr(keys, "_installation", lambda: ("other source",))
    assert later_command(QUANTILES)[1]


@pytest.mark.parametrize("size", ["is_tiny", "is_short"])
def test_only_a_commands_small_job_is_optimised_less(cache_folder, size):
    def is_another_program(is_command, is_small):
        if is_command:
            expect_one_job()
        with compiling_for(**{size: is_small}):
            result, was_lowered = later_command(QUANTILES)
        np.testing.assert_allclose(result, LAPLACE, rtol=1e-5)
        return was_lowered

    later_command(QUANTILES)
    jobs = [(False, True), (True, False), (True, True)]
    assert [copy_context().run(is_another_program, *job) for job in jobs] == [False, False, True]


def test_code_from_outside_jdse_is_never_stored(cache_folder):
    assert later_command(QUANTILES, function=lambda x: x + 1)[0][0] == 0.5
    assert later_command(QUANTILES, function=lambda x: x + 2)[0][0] == 1.5
    assert keys.program_key("f", jax.tree.structure(jax.tree_util.Partial(laplace_quantile)))
    assert not keys.program_key("f", jax.tree.structure(jax.tree_util.Partial(later_command)))


def test_a_stored_function_can_be_transformed_and_prepared_from_shapes(cache_folder):
    program = StoredJit(laplace_quantile)
    np.testing.assert_allclose(jax.vmap(program)(QUANTILES), LAPLACE, rtol=1e-5)
    assert program.prepare(jax.ShapeDtypeStruct((2,), "float32")) is program.prepare(QUANTILES)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(b""),
        lambda path: path.chmod(0o666),
        lambda path: disk_cache().put(path.name, b"whole, but no program"),
    ],
)
def test_a_spoilt_entry_is_replaced_without_a_word(cache_folder, spoil):
    later_command(QUANTILES)
    (entry,) = cache_folder.glob("laplace_quantile-*")
    spoil(entry)
    result, lowered = later_command(QUANTILES)
    np.testing.assert_allclose(result, LAPLACE, rtol=1e-5)
    assert (lowered, later_command(QUANTILES)[1]) == (True, False)


def test_a_folder_that_others_can_write_to_is_not_used(cache_folder):
    later_command(QUANTILES)
    cache_folder.chmod(0o777)
    with pytest.warns(JdseWarning, match="other users can write"):
        use_compile_cache(True)
    assert later_command(QUANTILES)[1]


def test_the_least_recently_used_entries_make_room(tmp_path):
    store = DiskCache(tmp_path / "store", most_bytes=3500)
    for age, key in enumerate("abc"):
        store.put(key, bytes(1000))
        os.utime(tmp_path / "store" / key, (age, age))
    store.get("a")
    store.put("d", bytes(1000))
    store.put("e", bytes(4000))
    assert [key for key in "abcde" if store.get(key)] == ["a", "c", "d"]


def test_another_process_loads_big_and_small_programs_that_call_lapack(cache_folder):
    code = """
import jax, numpy as np
from jdse.filters.regression.linalg import inverse
from jdse.runtime.cache import use_compile_cache
from jdse.runtime.programs import StoredJit
use_compile_cache(True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(round(float(StoredJit(inverse)(4 * np.eye(50))[0, 0] + jax.jit(jax.numpy.cos)(0.0)), 3))
"""
    entries = []
    for _ in range(2):
        run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        assert (run.stdout, run.stderr) == ("1.25\n", "")
        entries.append({path.name: path.stat().st_ino for path in cache_folder.iterdir()})
    assert entries[0] == entries[1]
    assert {"inverse", "jit_cos"} <= {name.partition("-")[0] for name in entries[0]}


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_long_session_lets_programs_go_before_its_memory_maps_run_out():
    """In a process of its own, since the other tests share their programs."""
    code = """
from pathlib import Path
import jdse
from jdse.runtime import programs
def maps_after(steps):
    jdse.simulate("ieee14", 1, "ekf", runs=2, steps=steps)
    return Path("/proc/self/maps").read_text().count("\\n")
first, second = maps_after(2), maps_after(3)
programs._MOST_MAPS = 0
print(second - first, maps_after(4) - second)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    kept, let_go = map(int, done.stdout.split())
    assert let_go < 0 < kept


@pytest.mark.skipif(not native.compiler(), reason="there is no C compiler")
def test_a_later_process_takes_the_c_kernels_from_the_stored_program(cache_folder):
    script = """
import subprocess, sys, jax, numpy as np
from scipy import sparse
from jdse.runtime.programs import StoredJit
from jdse.sparse import factorise, make_plan
if sys.argv[1] == "later":
    subprocess.run = None
jax.config.update("jax_enable_x64", True)
plan, _ = make_plan(sparse.coo_array(np.outer(np.ones(300), np.arange(300) == 0)))
matrix = np.zeros((len(plan.column), 2, 2))
matrix[plan.diagonal] = 4 * np.eye(2)
print(StoredJit(factorise)(plan, matrix).lower[plan.diagonal[1], 0, 0].round(9))
"""
    for run in ("first", "later"):
        command, environment = [sys.executable, "-c", script, run], os.environ | {"JDSE_CACHE": "1"}
        assert subprocess.check_output(command, env=environment, text=True) == "0.5\n"
