"""``python -m hamst_pymc`` is the ``hamst`` command."""

from hamst_pymc.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
