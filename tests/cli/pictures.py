"""What a picture shows: the data of its Matplotlib figure, and the colours in its file."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image


def record_figures(monkeypatch):
    """A list that receives each figure when it is saved."""
    figures, save = [], Figure.savefig

    def recorded(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", recorded)
    return figures


def pixels(path):
    with Image.open(Path(path)) as image:
        return np.asarray(image.convert("RGB")).astype(int)


def colours_at(path, axes, x, y):
    """The file's colours, from 0 to 255, at the points (x, y) in the data's units."""
    to_shares = axes.transData + axes.figure.transFigure.inverted()
    across, up = to_shares.transform(np.column_stack([np.ravel(x), np.ravel(y)])).T
    image = pixels(path)
    height, width, _ = image.shape
    return image[((1 - up) * height).astype(int), (across * width).astype(int)]
