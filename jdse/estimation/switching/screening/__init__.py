"""Ranking candidate changes by the reduction of χ² that a linear model predicts for each."""
