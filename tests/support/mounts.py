"""Real file systems, for tests that run as root."""

import os
import shutil
import subprocess
from contextlib import ExitStack

from tests.support.tools import unavailable

_TOOLS = "losetup", "mkfs.ext4", "bindfs", "mkfs.exfat", "mount.exfat-fuse"


def run(*command):
    return subprocess.check_output(list(map(str, command)), text=True, timeout=60).strip()


class Mounts(ExitStack):
    """Each method mounts on a folder, which it makes, and gives it back."""

    def __init__(self, scratch):
        super().__init__()
        if os.geteuid() != 0 or not all(map(os.path.exists, ("/dev/fuse", "/dev/loop-control"))):
            unavailable("mounting needs root, FUSE and loop devices")
        if not all(map(shutil.which, _TOOLS)):
            unavailable("install e2fsprogs, bindfs, exfatprogs and exfat-fuse")
        self._scratch, self._disks = scratch, 0

    def tmpfs(self, folder, size="64m"):
        return self.mount(folder, "mount", "-t", "tmpfs", "-o", f"size={size}", "none")

    def bind(self, folder, origin, options="rw"):
        return self.mount(folder, "mount", "--bind", "-o", options, origin)

    def bind_file(self, file, origin):
        run("mount", "--bind", origin, file)
        self.callback(run, "umount", file)

    def share(self, folder, origin):
        """As a network share on one host: the files are common, and locks on folders are not."""
        return self.mount(folder, "bindfs", "-o", "entry_timeout=0,attr_timeout=0,negative_timeout=0", origin)

    def ext4(self, folder, *, fails_past=None):
        disk = self.disk(fails_past=fails_past)
        run("mkfs.ext4", "-q", "-O", "^has_journal", disk)
        return self.mount(folder, "mount", disk)

    def exfat(self, folder):
        disk = self.disk()
        run("mkfs.exfat", disk)
        return self.mount(folder, "mount.exfat-fuse", disk)

    def disk(self, *, fails_past=None):
        """A block device of 64 MiB. It may have less behind it, so that writes fail on their way there."""
        self._disks += 1
        image = self.tmpfs(self._scratch / f"disk-{self._disks}", fails_past or "65m") / "image"
        run("truncate", "-s", "64M", image)
        device = run("losetup", "--find", "--show", image)
        self.callback(run, "losetup", "--detach", device)
        return device

    def mount(self, folder, *command):
        folder.mkdir(parents=True, exist_ok=True)
        run(*command, folder)
        self.callback(run, "umount", "--lazy", folder)
        return folder
