"""`python -m thalweg`, and the `thalweg` command."""

from thalweg.experiments.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
