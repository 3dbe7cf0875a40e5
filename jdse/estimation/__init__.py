"""Estimating the states of a recording, whole or frame by frame.

`estimation.py`, `stream.py`, `live.py` and `checking.py` are the ways in. Readings pass through
`driver.py` and become a `Fitted`, from which `result.py` makes the user's tables.
"""
