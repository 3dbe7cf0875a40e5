"""Sparse symmetric algebra in plain JAX."""
