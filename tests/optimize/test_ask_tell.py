import jax
import numpy as np
import pytest

from jdse.errors import InputError
from jdse.optimize import OPTIMIZERS, State

KEY = jax.random.key(3)
LOWER, UPPER = np.float32([-4, 10, 0.5]), np.float32([2, 500, 0.5])
POPULATION, ITERATIONS = 12, 12
START = np.float32([1, 20, 0.5])

every_optimizer = pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)


def bowl(x):
    return (((x - [-1, 380, 0.5]) / [6, 490, 1]) ** 2).sum(axis=-1)


def begin(optimizer, key=KEY):
    return optimizer.init(key, LOWER, UPPER, POPULATION, ITERATIONS, START)


def search(optimizer, state, fn=bowl, rounds=ITERATIONS):
    asked = []
    for _ in range(rounds):
        candidates, state = optimizer.ask(state)
        asked.append(np.asarray(candidates))
        state = optimizer.tell(state, candidates, fn(asked[-1]).astype(np.float32))
    return np.array(asked), state


@every_optimizer
def test_asks_begin_at_the_start_and_stay_in_bounds(optimizer):
    asked, _ = search(optimizer, begin(optimizer))
    assert asked.shape == (ITERATIONS, POPULATION, 3)
    assert asked.dtype == np.float32
    np.testing.assert_array_equal(asked[0, 0], START)
    assert ((asked >= LOWER) & (asked <= UPPER)).all()


@every_optimizer
@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
def test_the_best_is_the_lowest_finite_value_told(optimizer, poison):
    def holed(x):
        return np.where(x[..., 0] > -1.5, poison, bowl(x))

    asked, state = search(optimizer, begin(optimizer), holed)
    assert np.isfinite(asked).all()
    sound = asked[asked[..., 0] <= -1.5]
    assert state.best_fitness == pytest.approx(bowl(sound).min())
    np.testing.assert_array_equal(state.best_position, sound[bowl(sound).argmin()])


@every_optimizer
def test_a_search_with_nothing_finite_keeps_looking(optimizer):
    asked, state = search(optimizer, begin(optimizer), lambda x: np.full(len(x), np.nan))
    assert state.best_fitness == np.inf
    assert np.unique(asked[..., 1]).size == ITERATIONS * POPULATION
    assert np.isfinite(search(optimizer, state, rounds=1)[1].best_fitness)


@every_optimizer
def test_a_checkpoint_resumes_to_the_same_candidates(optimizer, tmp_path):
    whole, _ = search(optimizer, begin(optimizer))
    _, state = search(optimizer, begin(optimizer), rounds=5)
    np.savez(tmp_path / "state.npz", **state._asdict())
    with np.load(tmp_path / "state.npz") as saved:
        rest, _ = search(optimizer, State(**saved), rounds=ITERATIONS - 5)
    np.testing.assert_array_equal(rest, whole[5:])


def test_bwb_beats_random_search_on_a_small_budget():
    bwb = OPTIMIZERS["bwb"]
    found = [search(bwb, begin(bwb, jax.random.key(seed)))[1].best_fitness for seed in range(20)]
    guesses = np.random.default_rng(0).uniform(LOWER, UPPER, (200, POPULATION * ITERATIONS, 3))
    assert np.median(found) < np.median(bowl(guesses).min(axis=1)) / 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"population": 1}, "population must be a whole number of at least 2"),
        ({"iterations": 2.5}, "iterations must be a whole number"),
        ({"lower": 0.0}, "one bound per dimension"),
        ({"upper": [1.0]}, "upper must have shape"),
        ({"upper": [2, 5, 1]}, "lower is above upper in dimension 1"),
        ({"upper": [2, 500, np.inf]}, "not finite in dimension 2"),
        ({"start": [9, 20, 0.5]}, "start is outside the bounds in dimension 0"),
    ],
)
def test_an_impossible_search_is_refused(change, message):
    sound = {"lower": LOWER, "upper": UPPER, "population": POPULATION, "iterations": 3}
    with pytest.raises(InputError, match=message):
        OPTIMIZERS["bwb"].init(KEY, **sound | change)


def test_tell_needs_one_value_per_agent():
    state = begin(OPTIMIZERS["bwb"])
    with pytest.raises(InputError, match="fitness must have shape"):
        OPTIMIZERS["bwb"].tell(state, state.positions, 1.0)
