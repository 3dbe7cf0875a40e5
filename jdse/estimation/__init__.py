"""Estimating the states of a recording, whole or frame by frame."""
