import numpy as np
import pytest
from scipy import stats

from jdse import JdseWarning
from jdse.paper.claims import Claim, Interval, assess, weakest


def claims_about(results, words):
    found = [claim for claim in assess(results) if words in claim.statement]
    assert found
    return found


def verdicts(results, words=""):
    return {claim.verdict for claim in claims_about(results, words)}


@pytest.mark.parametrize(
    ("low", "high", "verdict"),
    [
        (1, 4, "holds"),
        (-1, 4, "unclear"),
        (1, 6, "unclear"),
        (-2, -1, "does not hold"),
        (6, 7, "does not hold"),
        (0, 0, "does not hold"),
    ],
)
def test_the_whole_interval_decides(low, high, verdict):
    ours = Interval((low + high) / 2, low, high)
    assert Claim("", "", "", "", None, ours, above=0, below=5).verdict == verdict


def test_intervals_of_a_mean_are_students():
    samples = np.array([1.0, 4.0, 2.0, 8.0, 5.0])
    expected = stats.t.interval(0.95, 4, samples.mean(), stats.sem(samples))
    left_out = (samples.sum() - samples) / 4
    assert Interval.of_mean(samples)[1:] == pytest.approx(expected)
    assert Interval.of_resampled(np.r_[4.0, left_out])[1:] == pytest.approx(expected)


def test_a_sure_loss_is_not_hidden_by_a_larger_unsure_one():
    ours, case = weakest({"sure": Interval(-1, -2, -0.5), "unsure": Interval(-3, -9, 3)})
    assert (ours, case) == ((-3, -9, -0.5), "unsure")


def test_every_claim_holds_where_the_paper_is_right(run):
    results = run()
    assert verdicts(results) == {"holds"}
    (claim,) = claims_about(results, "ieee14: bwb-ckmmc-ukf beats mcc-ukf by 31.8 %")
    assert claim.ours.value == pytest.approx(100 * (1 - 5 / 8))


def test_every_claim_fails_where_the_paper_is_wrong(stand_in, run):
    stand_in.errors = {key: 20 - error for key, error in stand_in.errors.items()}
    stand_in.errors |= {"bwb-ckmmc3-ukf": 20, "bwb-ckmmc4-ukf": 10}
    stand_in.misses = {name: 1 / miss for name, miss in stand_in.misses.items()}
    stand_in.slowness = {"ukf": 1000}
    stand_in.power = {"ckmmc-ukf": 4}
    assert verdicts(run()) == {"does not hold"}


def test_one_grid_is_enough_to_break_a_ranking(stand_in, run):
    stand_in.errors["ieee30", "ekf"] = 4
    for claim in claims_about(run(), "lowest angle error"):
        assert (claim.verdict, claim.case) == ("does not hold", "bwb-ckmmc-ukf over ekf, ieee30")


def test_a_gain_below_the_printed_one_does_not_hold(stand_in, run):
    stand_in.errors["ckmmc-ukf"] = 5.2
    results = run()
    assert verdicts(results, "beats ckmmc-ukf by") == {"does not hold"}
    assert verdicts(results, "tuning improves ckmmc-ukf") == {"holds"}


def test_diverged_runs_leave_a_claim_unclear(stand_in, run):
    stand_in.diverging = {"mcc-ukf"}
    with pytest.warns(JdseWarning, match="mcc-ukf: 20 of 20 runs diverged"):
        results = run()
    assert verdicts(results, "Gaussian") == {"unclear"}


def test_claims_about_other_grids_are_not_run(run):
    results = run("ieee30")
    assert verdicts(results, "ieee57") == verdicts(results, "cubic") == {"not run"}
    assert verdicts(results, "ieee30") == {"holds"}
