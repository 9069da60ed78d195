"""`python -m xlmm` is the `xlmm` command."""

from xlmm._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
