"""Signing keys for tests: as bytes, and as the files that ssh-keygen makes."""

import shutil
import subprocess

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tests.support.tools import unavailable

SIGNING_KEY, OTHER_KEY = bytes(range(32)), bytes(range(1, 33))
TRUSTED_KEY = Ed25519PrivateKey.from_private_bytes(SIGNING_KEY).public_key().public_bytes_raw()


def ssh_keygen(path, passphrase="", kind="ed25519"):
    """The private key's path, and the public one's."""
    if not shutil.which("ssh-keygen"):
        unavailable("ssh-keygen is missing: install openssh-client")
    subprocess.run(["ssh-keygen", "-q", "-t", kind, "-a", "2", "-N", passphrase, "-f", path], check=True)
    return path, path.with_name(path.name + ".pub")
