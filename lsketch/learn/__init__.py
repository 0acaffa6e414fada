"""Making a sketch from data: `learn_low_rank`, and the stages that it is built from."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
