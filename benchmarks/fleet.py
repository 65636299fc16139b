"""256 MB to 16 hosts over the sender's 200 Mbit/s link: ncb push, scp and sbcast. Needs root and OpenSSH.

python -m benchmarks.fleet [--runs 3] [--write]
"""

import argparse
import filecmp
import shlex
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.contest import await_idle, write_random
from benchmarks.report import publish
from tests.support import slurm
from tests.support.keys import ssh_keygen
from tests.support.lan import Lan
from tests.support.sshd import start_sshds

HOSTS, MEGABYTES, MBIT = 16, 256, 200
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def timed(
    lan: Lan, file: Path, command: str, receiving: str | None, environment: dict[str, str] | None
) -> float:
    """With `receiving`, receivers with those options are waiting."""
    copies = [file.with_name(f"node{host}") / file.name for host in range(1, HOSTS + 1)]
    if receiving is not None:
        commands = [f"ncb-recv --once --out {copy.parent} {receiving}" for copy in copies]
        await_idle([lan.start(host, shlex.split(each), **QUIET) for host, each in enumerate(commands, 1)])
    started = time.monotonic()
    status = lan.start(0, ["sh", "-c", command], env=environment, **QUIET).wait(900)
    seconds = time.monotonic() - started
    assert status == 0 and all(filecmp.cmp(file, copy, shallow=False) for copy in copies), command
    for copy in copies:
        copy.unlink()
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=3, help="of ncb; the others, which take minutes, run once"
    )
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch, Lan([0] * HOSTS, MBIT) as lan:
        folder, file = Path(scratch), Path(scratch, "file.bin")
        write_random(file, MEGABYTES)
        ssh, (private, public) = start_sshds(lan, folder), ssh_keygen(folder / "signer")
        environment = slurm.start_slurm(lan, folder) if slurm.is_installed() else None
        send, job = f"ncb-send {file} --receivers {HOSTS}", f"salloc --nodes={HOSTS}"
        scp = f"seq {HOSTS} | xargs -P {HOSTS} -I N {ssh.replace('ssh', 'scp -O', 1)} {file} nodeN:/mnt"
        ours = {
            "`ncb-send`, to receivers that are waiting": (send, ""),
            "The same, with `--sign-key` and `--trust`": (
                f"{send} --sign-key {private}",
                f"--trust {public}",
            ),
            "`ncb push` over ssh": (f"ncb push --ssh '{ssh}' {file} 'node[1-{HOSTS}]:/mnt'", None),
        }
        theirs = {f"{HOSTS} of `scp` at once": (scp, None)}
        if environment:
            ours["`ncb push` in a Slurm job"] = f"{job} ncb push {file} :/mnt", None
            theirs["`sbcast` in a Slurm job"] = f"{job} sbcast {file} /mnt/{file.name}", None
        times: dict[str, list[float]] = {name: [] for name in ours | theirs}
        for name, (command, receiving) in [*ours.items()] * arguments.runs + [*theirs.items()]:
            times[name].append(timed(lan, file, command, receiving, environment))
            print(name, f"{times[name][-1]:.2f}", flush=True)
    rows = [[name, f"{statistics.median(seconds):.1f}"] for name, seconds in times.items()]
    publish("fleet", ["Command", "Seconds"], rows, write=arguments.write)


if __name__ == "__main__":
    main()
