"""Runs the tests and the fuzz inputs with every C extension under ASan and UBSan.

    python -m tests.fuzz.sanitize

It builds in a temporary copy, so the installed extensions stay as they are. It needs Linux and gcc.
"""

import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
_FLAGS = ["-O1", "-g", "-shared", "-fPIC", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
_TESTS = [
    "tests/wire",
    "tests/fuzz/test_targets.py",
    "tests/field/test_kernels.py",
    "tests/coding/test_codec.py",
    "tests/coding/test_masks.py",
]
# A buffer that lies about its length: if this passes unnoticed, a clean run would prove nothing.
_OVERRUN = """
import ctypes
from ncbroadcast.batch import Batch
from ncbroadcast.wire.native import frames
small = ctypes.create_string_buffer(100)
lie = (ctypes.c_char * 200).from_address(ctypes.addressof(small))
frames.write(bytes(18), [(1, b"", b"", Batch.single(lie))], None)
"""


def main():
    if sys.platform != "linux" or not shutil.which("gcc"):
        return "the sanitizers need Linux and gcc"
    with tempfile.TemporaryDirectory(prefix="ncb-sanitize-") as name:
        copy = Path(name)
        build_in(copy)
        if (
            "in write_datagram"
            not in run_sanitized(copy, "-c", _OVERRUN, capture_output=True, text=True).stderr
        ):
            return "AddressSanitizer missed a deliberate overrun: check that gcc's libasan is installed"
        tests = run_sanitized(copy, "-m", "pytest", "-q", "--capture=sys", *_TESTS)
        return tests.returncode or run_sanitized(copy, "-m", "tests.fuzz", "--replay").returncode


def build_in(copy):
    for folder in "ncbroadcast", "tests":
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for shared in "pyproject.toml", "docs", "build":
        (copy / shared).symlink_to(ROOT / shared)
    for source in sorted(copy.glob("ncbroadcast/**/_*.c")):
        print(f"building {source.relative_to(copy)}", flush=True)
        python = ["-DPy_LIMITED_API=0x030B0000", "-I", sysconfig.get_path("include")]
        subprocess.run(["gcc", *_FLAGS, *python, source, "-o", source.with_suffix(".abi3.so")], check=True)


def run_sanitized(copy, *arguments, **options):
    # ASan must be loaded first, and needs the C++ library by then to see numba's exceptions.
    libraries = (f"-print-file-name={name}" for name in ("libasan.so", "libstdc++.so.6"))
    environment = os.environ | {
        "LD_PRELOAD": " ".join(
            subprocess.check_output(["gcc", each], text=True).strip() for each in libraries
        ),
        "ASAN_OPTIONS": "detect_leaks=0",  # Python frees little at exit
        "PYTHONMALLOC": "malloc",  # or small buffers would share pools, where no overrun shows
    }
    # Older AddressSanitizers crash at random under the address randomisation of recent kernels.
    fixed = ["setarch", platform.machine(), "-R"]
    if not shutil.which(fixed[0]) or subprocess.run([*fixed, "true"], capture_output=True).returncode:
        fixed = []
    return subprocess.run([*fixed, sys.executable, *arguments], cwd=copy, env=environment, **options)


if __name__ == "__main__":
    sys.exit(main())
