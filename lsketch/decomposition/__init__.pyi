from .result import SVD as SVD
from .truncated import svd as svd
