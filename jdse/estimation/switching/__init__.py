"""Finding the changes of the network that nobody reported. `search.py` joins the parts.

An alarm says where readings disagree. A linear screening proposes changes that would explain them.
Each proposal is then run as a rival of the current model, and adopted if the evidence pays its
price. Evidence and prices are in units of -2 log-likelihood.
"""
