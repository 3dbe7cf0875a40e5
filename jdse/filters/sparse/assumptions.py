"""The parameters of the default filter's model, and the tolerances of its solution.

`docs/reference/constants.md` gives the meaning of each. Those that depend on the
kind of a node or of a branch are in `grid/inputs.py` and `grid/parameters.py`.
"""

import math
from typing import Any

# Outliers.
OUTLIER_CHANCE = 0.01
OUTLIER_RANGE = 80.0
FAULT_CHANCE = 0.001
PERSISTENCE = 0.5
TRUSTED_WEIGHT = 0.68
JUMP_CHANCE = 0.002

# The meters' errors.
RANDOM_SHARE = 0.5
PSEUDO_STD = 0.15
NOISE_KEPT = 0.97
NOISE_READINGS = 3000.0
SYSTEMATIC_FRAMES = 4096.0
CHANGE_RATE = 0.2
DRIFT = 0.25

# A meter's own past.
FEED_CHANCE = 1e-6
OWN_HABIT_CHANCE = 0.01
LEARNING_STEPS = 3
LASTING_READINGS = 3
LONGEST_PAUSE = 4.0

# Loads.
LEAST_SPREAD = 0.2
ACROSS = 0.05
REVERSION = 0.2

# Explanations whose costs differ by less than this are equally good.
TIE = 4.0

# Tolerances.
LEAST_VARIANCE = 1e-3
STATIC_SLACK = 10.0
SLIGHT = 6.0
ABSURD = 100.0
LONGEST_STEP = 0.25
CONTRACTION = 0.3
PATIENT_ROUNDS = 5
MOST_ROUNDS = 40
SECOND_START_LEVERAGE = 0.4
SECOND_START_SIGMAS = 2.0
SECOND_START_WIDENING = 400.0
SYSTEMATIC_ROUNDS = 8
SETTLED_VARIANCE = 1.5
REFIT_GROWTH = 3
LONGEST_WAIT = 96


def outlier_cost(chance: float) -> float:
    """The t² at which an outlier's flat density crosses a sound reading's Gaussian one."""
    return 2 * math.log((1 - chance) / chance * OUTLIER_RANGE / math.sqrt(2 * math.pi))


OUTLIER_COST, MENDED_COST, JUMP_COST = map(outlier_cost, (OUTLIER_CHANCE, PERSISTENCE, JUMP_CHANCE))
# An outlier that lasts is a faulty meter, and one that all its neighbours share a faulty device.
FAULT_COST, DEVICE_COST = (OUTLIER_COST - 2 * n * math.log(FAULT_CHANCE) for n in (1, 2))
FEED_COST = -2 * math.log(FEED_CHANCE)


def covering(chance: Any) -> Any:
    """The share of an alternative's squared distance that a variance must hold.

    That is its chance, as in any mixture. But a 95 % interval must reach it, if it lies in no tail.
    """
    return chance + (chance > 0.025) * (chance < 1.96**-2) * (1.96**-2 - chance)
