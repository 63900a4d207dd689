"""Builds the Cython kernels. LLFOREST_CHECKED=1 adds bounds checks and sanitizers."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CORE = Path("llforest/core")
CHECKED = os.environ.get("LLFOREST_CHECKED") == "1"

# The kernels index raw pointers, which only AddressSanitizer can check.
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if CHECKED else []
OPTIMISE = ["-O1", "-g"] if CHECKED else ["-O3", "-g0"]

extensions = [
    Extension(
        f"llforest.core.{source.stem}",
        [source.as_posix()],
        include_dirs=[CORE.as_posix()],
        depends=[header.as_posix() for header in CORE.glob("*.h")],
        extra_compile_args=[] if sys.platform == "win32" else OPTIMISE + SANITIZE,
        extra_link_args=SANITIZE,
    )
    for source in sorted(CORE.glob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
