"""A real sshd on each receiving host of a LAN, which the client knows as node1, node2 and so on."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.keys import ssh_keygen
from tests.support.processes import until
from tests.support.tools import unavailable

SSHD = "/usr/sbin/sshd"


def start_sshds(lan, folder: Path, *, refusing=(), bare=()) -> str:
    """Gives the ssh command. Each host has an empty folder/nodeN as its /mnt, so that their files differ.

    The `refusing` know no key, and the `bare` have no ncb-recv.
    """
    if not (os.path.exists(SSHD) and shutil.which("ssh")):
        unavailable("ncb push is tested with openssh-server and openssh-client")
    os.makedirs("/run/sshd", exist_ok=True)
    (identity, authorized), (host_key, _) = ssh_keygen(folder / "id"), ssh_keygen(folder / "host-key")
    hosts = range(1, len(lan.losses) + 1)
    for host in hosts:
        path = "/usr/bin" if host in bare else f"{Path(sys.executable).parent}:/usr/bin"
        settings = {
            "AuthorizedKeysFile": "/dev/null" if host in refusing else authorized,
            "SetEnv": f"PATH={path} HOME=/mnt",
            "PidFile": folder / f"sshd{host}.pid",
            "StrictModes": "no",
            "UsePAM": "yes",  # without it, an account with no password counts as locked
            "PasswordAuthentication": "no",
        }
        (folder / f"node{host}").mkdir(exist_ok=True)
        command = [
            SSHD,
            "-D",
            "-f",
            "/dev/null",
            "-h",
            host_key,
            *(f"-o{k}={v}" for k, v in settings.items()),
        ]
        mounting = ["sh", "-c", 'mount --bind "$0" /mnt && exec "$@"', folder / f"node{host}"]
        lan.start(host, list(map(str, [*mounting, *command])), stderr=subprocess.DEVNULL)
    until(lambda: all((folder / f"sshd{host}.pid").exists() for host in hosts))
    aliases = "".join(f"Host node{host}\n HostName {lan.address(host)}\n" for host in range(1, 100))
    common = (
        f"IdentityFile {identity}\nStrictHostKeyChecking no\nUserKnownHostsFile /dev/null\nLogLevel ERROR\n"
    )
    (folder / "ssh_config").write_text(f"{common}KexAlgorithms curve25519-sha256\n{aliases}")
    return f"ssh -F {folder / 'ssh_config'}"
