"""`simulate`: Monte Carlo runs of filters on a scenario."""
