import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

from jdse import InputError, JdseWarning
from jdse.errors import warn
from jdse.gridmodel import stored_grid
from jdse.runtime.results import stored_result
from tests.released.jobs import RELEASED


def test_a_network_is_loaded_again_only_when_its_content_changes(
    cache_folder, tmp_path, monkeypatch
):
    path, loads, load = tmp_path / "network.json", [], stored_grid.load_grid
    monkeypatch.setattr(stored_grid, "load_grid", lambda file: loads.append(1) or load(file))
    shutil.copy(RELEASED / "network.json", path)
    first, second = (stored_grid.load_stored_grid(path) for _ in range(2))
    assert len(loads) == 1
    np.testing.assert_array_equal(second.admittance.toarray(), first.admittance.toarray())
    assert second.buses.equals(first.buses)

    path.write_text(path.read_text()[:-1000])
    with pytest.raises(InputError, match=r"network\.json"):
        stored_grid.load_stored_grid(path)


@pytest.mark.parametrize("source", ["absent.json", Path("absent"), "x" * 300 + ".json"])
def test_a_missing_network_gets_the_usual_error(cache_folder, source):
    with pytest.raises(InputError):
        stored_grid.load_stored_grid(source)


@pytest.mark.parametrize(("with_warnings", "results"), [(True, [0, 0]), (False, [0, 1])])
def test_warnings_are_given_every_time(cache_folder, with_warnings, results):
    counter = iter(range(2))

    def make():
        warn("look out")
        return next(counter)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [stored_result("x", tuple, make, with_warnings) for _ in range(2)] == results
    assert [(str(w.message), w.category) for w in caught] == [("look out", JdseWarning)] * 2
