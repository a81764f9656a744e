"""Builds the Cython extensions. All else is in pyproject.toml."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# The build is for a baseline CPU: the headers compile the wider paths by function attribute, and
# pick one at run time. -ffast-math would flush denormals for the whole process.
ARITHMETIC = ["-O3", "-ffp-contract=fast", "-fno-math-errno", "-g0"]


def extension(name: str, headers: list[str], flags: list[str], link: list[str]) -> Extension:
    source = Path("fastflex/_kernels", f"{name}.pyx")
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=[str(source.parent)],
        depends=[str(path) for pattern in headers for path in source.parent.glob(pattern)],
        extra_compile_args=flags,
        extra_link_args=link,
    )


extensions = [
    extension("runtime/jobs", [], [], []),
    extension("transforms/kronecker", ["kronecker*.h"], ARITHMETIC, []),
    extension("transforms/fft", ["fft*.h", "lanes.h"], ARITHMETIC, []),
    extension("transforms/wavelets", ["wavelets*.h", "lanes.h"], ARITHMETIC, []),
    extension("runtime/team", ["team.h"], ["-pthread"], ["-pthread"]),
]
setup(ext_modules=cythonize(extensions, language_level=3))
