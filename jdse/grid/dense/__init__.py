"""The grid as the dense filters see it: one state vector, and a JAX measurement function."""
