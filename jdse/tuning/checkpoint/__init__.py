"""Resuming an interrupted job, and refusing the checkpoint of another."""
