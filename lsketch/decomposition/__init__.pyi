from .completion import Completion as Completion
from .completion import complete as complete
from .result import SVD as SVD
from .robust import RobustPCA as RobustPCA
from .robust import robust_pca as robust_pca
from .truncated import svd as svd
