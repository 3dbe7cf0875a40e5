"""`adaptive-ckmmc`: a random walk that learns its process noise, and follows jumps."""
