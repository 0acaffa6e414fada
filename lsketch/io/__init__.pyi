from lsketch.datasets.synthetic import adversarial as adversarial
from lsketch.datasets.synthetic import random_noisy as random_noisy
from lsketch.datasets.synthetic import spiked_covariance as spiked_covariance
from lsketch.datasets.synthetic import spikes_and_ones as spikes_and_ones
from lsketch.datasets.synthetic import zipfian as zipfian

from .examples import example_matrices as example_matrices
from .formats.images import frame_to_matrix as frame_to_matrix
from .formats.images import matrix_to_frame as matrix_to_frame
from .reading import Matrices as Matrices
from .reading import Rows as Rows
from .reading import read_matrices as read_matrices
from .reading import read_rows as read_rows
from .sketch_file import load as load
from .sketch_file import save as save
