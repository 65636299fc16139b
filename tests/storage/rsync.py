"""Runs the real rsync, as the judge of what a mirror should be."""

import os
import re
import shutil
import subprocess

from tests.support.tools import unavailable

_PARTIAL_TRANSFER = 23


class RsyncError(Exception):
    """There was something that it would not or could not do."""


def require_rsync():
    if not shutil.which("rsync"):
        unavailable("rsync is not installed")


def exclude_options(patterns):
    """Our anchored patterns also start inside the folder that is sent, so each is two of rsync's."""
    for pattern in patterns:
        if pattern.startswith(("/", "./")):
            anchored = pattern.removeprefix(".")
            yield f"--exclude={anchored}"
            yield "--exclude=/*" + anchored.replace("\\", "\\\\")  # beside a wildcard, a backslash escapes
        else:
            yield f"--exclude={pattern}"


def rsync(options, source, out):
    """What it itemises: by path, a code such as `>f.st......` or `*deleting`."""
    command = ["rsync", "--out-format=%i %n", *options, source, f"{out}/"]
    done = subprocess.run(command, capture_output=True, timeout=10, env={**os.environ, "LC_ALL": "C"})
    if done.returncode == _PARTIAL_TRANSFER:
        raise RsyncError(done.stderr)
    assert done.returncode == 0, done.stderr
    lines = (line for line in done.stdout.splitlines() if re.match(rb"\*deleting|[>ch.][fdLDS]", line))
    return {_unescaped(line[12:]).rstrip(b"/"): line[:11].decode().strip() for line in lines}


def _unescaped(path):
    return re.sub(rb"\\#([0-7]{3})", lambda found: bytes([int(found[1], 8)]), path)
