"""`python -m thalweg`, and the `thalweg` command."""

from thalweg.experiments.command_line import main

if __name__ == "__main__":
    raise SystemExit(main())
