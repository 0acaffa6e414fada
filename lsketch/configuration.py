"""A report of what lsketch runs on."""

import importlib.metadata
import platform

import lsketch
from lsketch import kernels
from lsketch.runtime.blas_threads import blas_kernels
from lsketch.runtime.threads import cores

_PACKAGES = ("numpy", "scipy", "jax", "jaxlib")


def show_config() -> None:
    """Prints the versions, the BLAS, the cores and the kernels in use, for a report of a problem.

    The kernels are lsketch's compiled arithmetic for bytes and sparse matrices: "avx512", "avx2" or
    "portable". With "numpy" there are none, and the same work takes a few times longer.

    Examples:
        >>> lsketch.show_config()  # doctest: +ELLIPSIS
        lsketch ...
        kernels: ...
    """
    versions = [f"{name} {_version(name)}" for name in _PACKAGES]
    print(
        f"lsketch {lsketch.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    print(f"packages: {', '.join(versions)}")
    print(f"BLAS: {', '.join(sorted(set(blas_kernels()))) or 'not known'}")
    print(f"cores: {cores()}")
    print(f"kernels: {kernels.description()}")


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "is missing"
