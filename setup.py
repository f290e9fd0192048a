"""Only the optional kernel: without a compiler the package installs all the same, and transforms in NumPy."""

from setuptools import Extension, setup

KERNEL = Extension(
    "ksafbb.planewave.transforms._kernel",
    ["ksafbb/planewave/transforms/_kernel.c"],
    extra_compile_args=["-O3", "-g0", "-ffp-contract=fast", "-fno-strict-aliasing", "-fno-wrapv"],
    optional=True,
)

setup(ext_modules=[KERNEL])
