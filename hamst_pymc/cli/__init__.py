"""The ``hamst`` command."""

from hamst_pymc.cli.main import main

__all__ = ["main"]
