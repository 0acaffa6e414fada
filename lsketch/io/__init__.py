"""Reading users' matrices, saving and loading sketches, and example data.

A file becomes matrices in four steps:

1. `paths` expands what the user typed into a list of `InputFile`.
2. A reader in `formats` or `tables` describes each array in a file as a `Stored`.
3. `cut` divides each array into pieces: matrices, windows or blocks of rows.
4. `reading` or `samples` reads the pieces of all files in order, on demand.

`layout` records where the pieces lay in their source, so that `result_file` and `writing` can give
results the source's shape. `sketch_file` saves and loads sketches.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
