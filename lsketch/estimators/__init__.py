"""scikit-learn estimators over lsketch's functions. They need the extra `sklearn`."""

from lsketch.core.extras import import_extra

import_extra("sklearn", "sklearn")

from lsketch.estimators.kmeans import SketchedKMeans  # noqa: E402
from lsketch.estimators.pca import SketchedPCA  # noqa: E402
from lsketch.estimators.streaming_pca import StreamingPCA  # noqa: E402

__all__ = ["SketchedKMeans", "SketchedPCA", "StreamingPCA"]
