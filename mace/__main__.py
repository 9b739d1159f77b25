"""`python -m mace` is the `mace` command."""

from mace.cli import main

main()
