"""The `gpuice` command. Each command imports what it needs when it runs, so --help is quick."""

from gpuice.cli.app import main

__all__ = ["main"]
