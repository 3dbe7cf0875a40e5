"""Robust dynamic state estimation for power grids, in JAX."""
