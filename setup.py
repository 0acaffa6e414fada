"""Builds the optional kernels. Everything else about the package is in pyproject.toml."""

import sysconfig
from pathlib import Path

from setuptools import Extension, setup

# One build serves Python 3.11 and all later ones, except those with no GIL.
has_stable_abi = not sysconfig.get_config_var("Py_GIL_DISABLED")

kernels = Extension(
    "lsketch.kernels.native",
    sources=["lsketch/kernels/native.cc"],
    depends=sorted(path.as_posix() for path in Path("lsketch/kernels").glob("*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if has_stable_abi else [],
    py_limited_api=has_stable_abi,
    extra_compile_args=[
        *("-std=c++17", "-O3", "-g0", "-pthread", "-fvisibility=hidden"),
        *("-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"),
    ],
    extra_link_args=["-pthread"],
    optional=True,  # If it cannot be built, the install goes on, and NumPy does the work.
)

setup(
    ext_modules=[kernels],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if has_stable_abi else {},
)
