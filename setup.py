"""Builds the compiled modules. Everything else is declared in pyproject.toml."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

PACKAGE = Path("stream_dedup")
HEADERS = [str(header) for header in PACKAGE.rglob("*.h")]

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=[str(PACKAGE)],
        depends=HEADERS,
        # A fused multiply-add rounds differently, and sketches must not depend on the CPU.
        extra_compile_args=["-O3", "-ffp-contract=off"],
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
    )
)
