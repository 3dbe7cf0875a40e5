"""Whole jobs, put together from grids, filters and optimisers."""
