"""Compile the kernels. All else about the package is in pyproject.toml."""

import os
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("src/truephase/kernels")
# NaN marks lost values, so -ffast-math must not be among these.
FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd", "-fvisibility=hidden"]

setup(
    ext_modules=[
        Extension(
            "truephase._kernels",
            sorted(path.as_posix() for path in SOURCES.glob("*.c")),
            depends=[path.as_posix() for path in SOURCES.glob("*.h")],
            extra_compile_args=["/std:c11"] if os.name == "nt" else [*FLAGS, "-g0"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
