"""Builds the optional kernels: without a compiler the package installs all the same, and does their work in NumPy.

Every `_*kernel.c` is built once for each instruction set, and core/libraries.py chooses among the builds at run time.
KSAFBB_INSTRUCTIONS=avx2 builds that set alone, which is quicker.
"""

import copy
import os
import platform
import re
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FLAGS = "-O3 -g0 -ffp-contract=fast -fno-strict-aliasing -fno-wrapv -fno-math-errno -fno-trapping-math"
INSTRUCTION_SETS = {"baseline": ""}  # SSE2 on x86, and NEON on ARM
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS |= {"avx2": "-mavx2 -mfma", "avx512": "-mavx512f -mavx512dq -mavx512vl -mfma"}
if chosen := os.environ.get("KSAFBB_INSTRUCTIONS"):
    if chosen not in INSTRUCTION_SETS:
        raise ValueError(f"KSAFBB_INSTRUCTIONS must be one of {', '.join(INSTRUCTION_SETS)}, not {chosen!r}")
    INSTRUCTION_SETS = {chosen: INSTRUCTION_SETS[chosen]}


def headers(source: Path) -> set[Path]:
    """Find the package's headers that a file includes, directly or through others."""
    names = re.findall(r'^#include "(.+\.h)"', source.read_text(encoding="utf-8"), re.MULTILINE)
    direct = {Path(os.path.normpath(source.parent / name)) for name in names} - {source}
    return direct.union(*map(headers, direct))


def extension(source: Path, suffix: str = "", flags: str = "") -> Extension:
    return Extension(
        ".".join(source.with_suffix("").parts) + suffix,
        [source.as_posix()],
        depends=sorted(header.as_posix() for header in headers(source)),
        extra_compile_args=f"{FLAGS} {flags}".split(),
        libraries=["m"],
        optional=True,
    )


class BuildSideBySide(build_ext):
    """Builds on all cores. Each build has its own folder for object files, since several share a source."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or True

    def build_extension(self, ext: Extension) -> None:
        own = copy.copy(self)
        own.build_temp = os.path.join(self.build_temp, ext.name)
        build_ext.build_extension(own, ext)


KERNELS = [
    extension(source, f"_{name}", flags)
    for source in sorted(Path("ksafbb").rglob("_*kernel.c"))
    for name, flags in INSTRUCTION_SETS.items()
]

setup(ext_modules=[extension(Path("ksafbb/core/_processor.c")), *KERNELS], cmdclass={"build_ext": BuildSideBySide})
