"""Learning a sketch from training matrices.

Each `learn_*` function runs up to three stages. It compresses the matrices (`data/`), chooses the
bucket of each row (`placement/`), and trains the sketch's values by gradient descent (`training/`).
`objectives/` holds the losses that the last two stages minimise.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
