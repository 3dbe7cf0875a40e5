"""Finding the topology and parameter errors that nobody reported. `search.py` joins the stages.

1. `detection.py` finds where the normalised residuals are anomalous.
2. `screening.py` ranks the changes that would explain them, in a linear model.
3. `comparison.py` runs a filter for each of the best, and accepts one by a likelihood-ratio test.

Evidence, reductions and penalties are all in units of -2 log-likelihood, as χ² is.
"""
