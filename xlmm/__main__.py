"""`python -m xlmm` is the `xlmm` command."""

from xlmm._cli import command

if __name__ == "__main__":
    raise SystemExit(command())
