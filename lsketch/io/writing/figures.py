"""Plots, written without a display."""

from pathlib import Path
from typing import Any

from lsketch.core.extras import import_extra
from lsketch.io.writing.atomic import atomic_write


def new_figure(width: float, height: float) -> Any:
    """An empty Matplotlib figure, with its size in inches."""
    return import_extra("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def figure_format(path: Path) -> str:
    """The format that the extension asks for."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"Cannot plot to {path}: name a .png, .svg or .pdf file.")
    return path.suffix[1:].lower()


def save_figure(figure: Any, path: Path) -> None:
    """Writes the figure atomically."""
    with atomic_write(path) as file:
        figure.savefig(file, format=figure_format(path), dpi=110)
