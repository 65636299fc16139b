"""Builds the C extensions. Each is optional: without a compiler, Python and numpy stand in."""

import sysconfig
from pathlib import Path

from setuptools import Extension, setup

# Free-threaded Python has no stable ABI yet, so there the modules are built for that interpreter alone.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")

# A module is a `_name.c`. The headers beside it are its parts, and all share batch.h.
extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        sources=[source.as_posix()],
        depends=[header.as_posix() for header in sorted(source.parent.glob("*.h"))] + ["ncbroadcast/batch.h"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] * STABLE_ABI,
        extra_compile_args=["-O3"],
        py_limited_api=STABLE_ABI,
        optional=True,
    )
    for source in sorted(Path("ncbroadcast").rglob("_*.c"))
]

setup(ext_modules=extensions, options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {})
