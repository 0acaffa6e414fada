"""The example data of `lsketch.datasets`, through the readers."""

from lsketch.datasets.examples import EXAMPLES, example_path
from lsketch.io.reading import Matrices, read_matrices


def example_matrices(name: str) -> Matrices:
    """An example data set of similar matrices, as a lazy sequence like that of `read_matrices`.

    It needs the extra `data`, and "bunny" also needs `video`.

    Args:
        name: One of these:

            - "bunny": 132 video frames, as uint8 matrices of 3840 x 720. From Big Buck Bunny,
                Blender Foundation, CC BY 3.0.
            - "pines": 200 spectral bands, as uint16 matrices of 145 x 145. From the Indian Pines
                scene: Baumgardner, Biehl and Landgrebe 2015, doi:10.4231/R7RX991C, CC BY 3.0.
    """
    return read_matrices(example_path(name), axis=EXAMPLES[name].axis)
