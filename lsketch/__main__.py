"""`python -m lsketch` is the `lsketch` command."""

from lsketch.cli import run

run()
