"""Builds the compiled modules. Everything else is declared in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

PACKAGE = Path("stream_dedup")
HEADERS = [str(header) for header in PACKAGE.rglob("*.h")]
# The vector loops need -O3, which most Pythons do not pass. CFLAGS=-O0 gives a quick build.
OPTIMISE = [] if "-O0" in os.environ.get("CFLAGS", "").split() else ["-O3", "-g0"]
# One wheel then serves Python 3.11 and all later ones, at a small cost: see docs/installing.md.
STABLE_ABI = os.environ.get("STREAM_DEDUP_STABLE_ABI") == "1"
STABLE_MACROS = [
    ("Py_LIMITED_API", "0x030B0000"),
    ("PyBytes_AS_STRING", "PyBytes_AsString"),
    ("PyBytes_GET_SIZE", "PyBytes_Size"),
]

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=[str(PACKAGE)],
        depends=HEADERS,
        extra_compile_args=[
            *OPTIMISE,
            # A fused multiply-add rounds differently, and sketches must not depend on the CPU.
            "-ffp-contract=off",
            # Otherwise a call outside the stable ABI would compile, and fail on import.
            "-Werror=implicit-function-declaration",
        ],
        py_limited_api=STABLE_ABI,
        define_macros=STABLE_MACROS if STABLE_ABI else [],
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
    options={
        "build_ext": {"parallel": os.cpu_count()},
        "bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {},
    },
)
