"""The `thbcore` command: its subcommands, and the settings of the process that runs them."""

from thbcore.cli.commands import main

__all__ = ["main"]
