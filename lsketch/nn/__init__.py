"""A sketch as a layer of a flax NNX model."""

from lsketch.nn.sketch_layer import SketchLayer

__all__ = ["SketchLayer"]
