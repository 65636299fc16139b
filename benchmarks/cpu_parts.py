"""Where the CPU goes when 1 GB is sent one to one. Needs root and perf.

python -m benchmarks.cpu_parts [--write]
"""

import argparse
import re
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from benchmarks.contest import Case, run
from benchmarks.report import publish
from benchmarks.speed import ONE_TO_ONE
from ncbroadcast.keys.shared import create_key_file

HERTZ = 2000
PARTS = {  # by the name of the object that a sample falls in
    "The kernel: sockets, and the file in memory": r"\[kernel",
    "SHA-256": "_lanes",
    "AES-GCM": "libcrypto",
    "Headers and CRCs": "_frames|_mmsg",
    "Copying, and the rest of the C library": r"libc\.so|_native",
    "Sampling for compression": "_zstd",
    "Python": "",
}


def profile(case: Case) -> Counter[tuple[str, str]]:
    """Seconds by program and part."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "perf.data")

        @contextmanager
        def recording(_: object) -> Iterator[None]:
            command = ["perf", "record", "-qa", "-e", "cpu-clock", "-F", str(HERTZ), "-o", str(data)]
            with subprocess.Popen(command) as perf:
                time.sleep(1)
                try:
                    yield
                finally:
                    perf.send_signal(signal.SIGINT)

        run("ncb", case, recording)
        samples = subprocess.check_output(["perf", "script", "-i", data, "-F", "comm,ip,dso"], text=True)
    seconds: Counter[tuple[str, str]] = Counter()
    for program, where in re.findall(r"^ *(ncb-\w+) .*\((.*)\)$", samples, re.MULTILINE):
        seconds[program, next(part for part, pattern in PARTS.items() if re.search(pattern, where))] += (
            1 / HERTZ
        )
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--write", action="store_true", help="update the table in docs/")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        create_key_file(key := Path(folder, "key"))
        keyed = replace(ONE_TO_ONE, send_options=f"--key-file {key}", receive_options=f"--key-file {key}")
        profiles = []
        for case in ONE_TO_ONE, keyed:
            seconds = profile(case)
            seconds.subtract(profile(replace(case, megabytes=1)))  # starting and ending
            profiles.append(seconds)
    columns = [
        [max(0, each[name, part]) for part in PARTS] for each in profiles for name in ("ncb-send", "ncb-recv")
    ]
    rows = [[part, *(f"{column[row]:.2f}" for column in columns)] for row, part in enumerate(PARTS)]
    rows.append(["All", *(f"{sum(column):.2f}" for column in columns)])
    header = ["CPU seconds for each GB", "Sender", "Receiver", "Sender, with a key", "Receiver, with a key"]
    publish("cpu-parts", header, rows, write=arguments.write)


if __name__ == "__main__":
    main()
