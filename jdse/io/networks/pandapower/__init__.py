"""pandapower networks, as objects, as files and by name."""
