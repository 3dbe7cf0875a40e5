"""Filters for large models, in which each reading depends on a few of the unknowns.

`sparse-ckmmc` is in `tracker.py`, and `wls` in `snapshot.py`.
"""
