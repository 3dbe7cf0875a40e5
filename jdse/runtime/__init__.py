"""Devices, clusters, memory, compiled programs and progress."""
