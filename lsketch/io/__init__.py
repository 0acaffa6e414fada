"""Files: users' matrices read, sketches saved and loaded, and example data."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
