"""The command's warnings, which go to standard error beside the readers' notes."""

import logging

from lsketch.core.text import printable


def warn(text: str) -> None:
    """Logs a warning. Control characters in it, as from a file's name, are made harmless."""
    logging.getLogger("lsketch").warning("lsketch: warning: %s", printable(text))
