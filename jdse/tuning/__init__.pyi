from .result import Tuning as Tuning
from .study import tune as tune
