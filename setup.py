"""Builds the Cython extensions. All else is in pyproject.toml."""

from Cython.Build import cythonize
from setuptools import Extension, setup

# The build is for a baseline CPU: kronecker_paths.h compiles the wider paths by function attribute
# and picks one at run time. -ffast-math would flush denormals for the whole process.
kronecker = Extension(
    "fastflex._kernels.kronecker",
    ["fastflex/_kernels/kronecker.pyx"],
    include_dirs=["fastflex/_kernels"],
    depends=["fastflex/_kernels/kronecker_paths.h", "fastflex/_kernels/kronecker_loops.h"],
    extra_compile_args=["-O3", "-ffp-contract=fast"],
)
team = Extension(
    "fastflex._kernels.runtime.team",
    ["fastflex/_kernels/runtime/team.pyx"],
    include_dirs=["fastflex/_kernels/runtime"],
    depends=["fastflex/_kernels/runtime/team.h"],
    extra_compile_args=["-pthread"],
    extra_link_args=["-pthread"],
)

setup(ext_modules=cythonize([kronecker, team], language_level=3))
