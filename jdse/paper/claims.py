"""All the claims, in the paper's order."""

from collections.abc import Iterator
from itertools import product

from jdse.paper.accuracy_claims import (
    kernel_claims,
    scenario_claims,
    table_iii_claims,
)
from jdse.paper.cost_claims import cost_claims
from jdse.paper.optimizer_trials import ranks
from jdse.paper.printed import BASELINE_OPTIMIZERS
from jdse.paper.results import Reproduction
from jdse.paper.verdicts import BEYOND, Claim, Interval, weakest


def assess(results: Reproduction) -> list[Claim]:
    """The paper's claims, and then a few of the same kind that go beyond it."""
    kinds = (_optimizer_claims, scenario_claims, table_iii_claims, cost_claims, kernel_claims)
    claims = [claim for kind in kinds for claim in kind(results)]
    return sorted(claims, key=lambda claim: claim.source == BEYOND)


def _optimizer_claims(results: Reproduction) -> Iterator[Claim]:
    for name, form in product(("bwb-printed", "bwb"), ("plain", "moved")):
        finals = results.optimizers.finals.loc[[form], [name, *BASELINE_OPTIMIZERS]]
        by_seed = ranks(finals).groupby("seed").mean()
        leads = {
            f"{name} over {other}": Interval.of_mean((by_seed[other] - by_seed[name]).to_numpy())
            for other in BASELINE_OPTIMIZERS
        }
        source = "Fig. 2" if (name, form) == ("bwb-printed", "plain") else BEYOND
        words = f"{name} beats bwo, tsa and pso on the {form} test functions"
        yield Claim(source, words, "least lead in mean rank", "", None, *weakest(leads))
