"""The `jdse` command. Commands import what they need when they run, so `--help` is quick."""

from jdse.cli.app import main

__all__ = ["main"]
