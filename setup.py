"""Only the optional kernels: without a compiler the package installs all the same, and does their work in NumPy."""

from setuptools import Extension, setup

KERNEL = Extension(
    "ksafbb.planewave.transforms._kernel",
    ["ksafbb/planewave/transforms/_kernel.c"],
    extra_compile_args=["-O3", "-g0", "-ffp-contract=fast", "-fno-strict-aliasing", "-fno-wrapv"],
    optional=True,
)
PAIR_KERNEL = Extension(
    "ksafbb.planewave.fields._pair_kernel",
    ["ksafbb/planewave/fields/_pair_kernel.c"],
    extra_compile_args=KERNEL.extra_compile_args,
    libraries=["m"],
    optional=True,
)
PBE_KERNEL = Extension(
    "ksafbb.xc._pbe_kernel",
    ["ksafbb/xc/_pbe_kernel.c"],
    extra_compile_args=[*KERNEL.extra_compile_args, "-fno-math-errno", "-fno-trapping-math"],
    libraries=["m"],
    optional=True,
)

setup(ext_modules=[KERNEL, PAIR_KERNEL, PBE_KERNEL])
