"""Builds the compiled modules. Everything else is declared in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

PACKAGE = Path("stream_dedup")
HEADERS = [str(header) for header in PACKAGE.rglob("*.h")]
# The vector loops need -O3, which most Pythons do not pass. CFLAGS=-O0 gives a quick build.
OPTIMISE = [] if "-O0" in os.environ.get("CFLAGS", "").split() else ["-O3", "-g0"]

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=[str(PACKAGE)],
        depends=HEADERS,
        # A fused multiply-add rounds differently, and sketches must not depend on the CPU.
        extra_compile_args=[*OPTIMISE, "-ffp-contract=off"],
    )
    for source in sorted(PACKAGE.rglob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
