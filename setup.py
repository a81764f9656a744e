"""Builds the Cython extensions. All else is in pyproject.toml."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("fastflex/_kernels")
# The build is for a baseline CPU: the headers compile the wider paths by function attribute, and
# pick one at run time. -ffast-math would flush denormals for the whole process.
FLAGS = ["-O3", "-ffp-contract=fast", "-fno-math-errno", "-g0", "-pthread"]
# What is built for, which for a cross build is in _PYTHON_HOST_PLATFORM.
PLATFORM = sysconfig.get_platform()


def extension(source: Path) -> Extension:
    """Each .pyx file is a module. It can include the headers beside it, and the shared ones."""
    folders = dict.fromkeys([source.parent, KERNELS / "transforms"])
    return Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[folder.as_posix() for folder in folders],
        depends=[header.as_posix() for folder in folders for header in folder.glob("*.h")],
        extra_compile_args=FLAGS,
        extra_link_args=["-pthread"],
    )


class BuildWithZig(build_ext):
    """For Windows, by the Clang and MinGW-w64 in the package `ziglang`, which pip fetches.

    MSVC has no vector extensions, and GCC there does not align its stack for AVX.
    """

    def build_extension(self, ext: Extension) -> None:
        cpu = {"win-amd64": "x86_64", "win-arm64": "aarch64"}.get(PLATFORM)
        if cpu is None:
            sys.exit("fastflex needs a 64-bit Python")
        # The linker leaves other files beside the module, which do not belong in a wheel.
        built, module = Path(self.build_temp, f"{ext.name}.pyd"), self.get_ext_fullpath(ext.name)
        for folder in (built.parent, Path(module).parent):
            os.makedirs(folder, exist_ok=True)
        self.spawn([
            sys.executable, "-m", "ziglang", "cc", f"--target={cpu}-windows-gnu", "-shared", "-s",
            "-DMS_WIN64", "-DNDEBUG", "-fwrapv", *ext.extra_compile_args, *ext.sources,
            *(f"-I{folder}" for folder in ext.include_dirs + self.include_dirs),
            *(f"-L{folder}" for folder in self.library_dirs if os.path.isdir(folder)),
            f"-lpython{sysconfig.get_config_var('py_version_nodot')}", "-o", str(built),
        ])  # fmt: skip
        shutil.copy(built, module)


setup(
    ext_modules=cythonize(list(map(extension, sorted(KERNELS.rglob("*.pyx")))), language_level=3),
    cmdclass={"build_ext": BuildWithZig} if PLATFORM.startswith("win") else {},
)
