"""The command line."""

from thbcore.cli.commands import main

__all__ = ["main"]
