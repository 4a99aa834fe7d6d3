"""Running a command, and turning its outcome into one line and an exit code."""

import os
import sys
import warnings
from collections.abc import Sequence

from hamst_pymc.cli.commands import INTERRUPTED
from hamst_pymc.cli.flags import as_flags
from hamst_pymc.cli.output import survive_code_pages
from hamst_pymc.cli.parser import build_parser

BAD_INPUT = 1  # argparse exits with 2


def _say(kind: str, message: object) -> None:
    print(f"hamst: {kind}: {as_flags(' '.join(str(message).split()))}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    survive_code_pages()
    options = build_parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return options.run(options) or 0
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
            _say("error", error)
            return BAD_INPUT
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return INTERRUPTED
