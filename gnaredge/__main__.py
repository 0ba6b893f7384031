"""Run the command line as ``python -m gnaredge``."""

from gnaredge._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
