"""Robust Kalman filters for any model, as pure JAX steps."""
