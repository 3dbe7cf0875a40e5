"""Where `simulate` is given its tuner, which lives a floor above it."""

from jdse.simulation.simulator import Simulator
from jdse.tuning.tuned_filters import StudyTuner

simulate = Simulator(StudyTuner).simulate
