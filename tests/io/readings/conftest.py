import warnings

import pandas as pd
import pytest

from jdse.errors import JdseWarning
from jdse.io.readings import ReadOptions, load_recording
from tests.io.readings.samples import GRID, LONG, frame


@pytest.fixture(autouse=True)
def unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", JdseWarning)
        yield


@pytest.fixture
def load(tmp_path):
    """Load readings given as a DataFrame, or as the text or bytes of a file."""

    def saved(content, name):
        if content is None or isinstance(content, pd.DataFrame):
            return content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    def load(readings, meters=None, **options):
        source, meters = saved(readings, "readings"), saved(meters, "meters")
        return load_recording(source, GRID, meters=meters, options=ReadOptions(**options))

    return load


@pytest.fixture(scope="session")
def clean():
    return load_recording(frame(LONG), GRID)
