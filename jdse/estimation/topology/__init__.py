"""Finding topology errors and parameter errors, which are changes that nobody reported.

`search.py` follows a recording through three stages:

1. `detection.py` finds where the normalised residuals are anomalous.
2. `screening.py` ranks the `candidates.py` that would explain them, in a linear model.
3. `comparison.py` runs a filter for each of the best `hypotheses.py`, and accepts one by a
   likelihood-ratio test.

`changes.py` has the terms that they share. Evidence, reductions and penalties are all in units of
-2 log-likelihood, as χ² is. The constants at the head of a file set when the search looks and how
much it tries. What it accepts is for the likelihood to say.
"""
