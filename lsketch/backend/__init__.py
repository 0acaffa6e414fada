"""The few operations that differ between NumPy and JAX.

The engine's mathematics is written once. It asks `backend_of` for the module that suits its
arrays, `on_numpy` or `on_jax`, which have the same names: the array namespace `xp`, loops and
branches, guarded factorisations, and the scatter and search of the clustering. `arrays.py` and
`whitening.py` serve both. `inverse.py` and `transfer.py` are for JAX alone.
"""

from lsketch.backend.arrays import Array as Array
from lsketch.backend.arrays import SomeArray as SomeArray
from lsketch.backend.arrays import backend_of as backend_of
