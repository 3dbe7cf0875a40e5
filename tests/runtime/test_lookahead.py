"""Steps that were taken ahead are used again only if they began from the very same state."""

import numpy as np
import pytest

from jdse.runtime.threads import Lookahead


@pytest.mark.parametrize(
    ("state", "key", "is_kept"), [(1.0, "same", True), (1.5, "same", False), (1.0, "other", False)]
)
def test_a_run_resumes(state, key, is_kept):
    taken = []

    def step(state):
        taken.append(state[0])
        return (state + 1,)

    with Lookahead() as ahead:
        run = ahead.results([step] * 5, np.array([0.0, np.nan]), "same")
        assert [next(run)[0][0] for _ in range(2)] == [1, 2]
        rest = ahead.results([step] * 4, np.array([state, np.nan]), key)
        assert [each[0][0] for each in rest] == [state + n for n in (1, 2, 3, 4)]
    if is_kept:
        assert sorted(taken) == [0, 1, 1, 2, 3, 4]


def test_an_error_in_a_step_reaches_the_caller():
    with Lookahead() as ahead, pytest.raises(ZeroDivisionError):
        list(ahead.results([lambda state: (1 // state - 1,)] * 3, 1))
