"""Mounts, syncfs, renames, the page cache and holes."""

import errno
import os
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

# On these, syncfs reaches the disk and, from Linux 5.17, reports every write that failed. Before that, it
# could drop the file system's own error.
RELIABLE_SYNCFS = {"ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "tmpfs"}
_SYNCFS_REPORTS_FROM = (5, 17)
# These write-protect a mapped page when they sync it, and update the file's times at the next store.
_TIME_MAPPED_STORES = RELIABLE_SYNCFS - {"tmpfs"}
_MOUNT_ID = re.compile(rb"^mnt_id:\s*(\d+)", re.MULTILINE)
_RENAME_NOREPLACE = 1
_AT_SYMLINK_NOFOLLOW = 0x100
_STATX = struct.Struct("=8xQ240x")  # only its attributes
_STATX_IMMUTABLE_OR_APPEND = 0x10 | 0x20


def mount_id(descriptor: int) -> str:
    """The number of the mount that an open file lies on; empty where the system does not say."""
    found = _MOUNT_ID.search(_read(f"/proc/self/fdinfo/{descriptor}"))
    return found[1].decode() if found else ""


def mount_id_of(folder: int, name: bytes) -> str:
    """The same, for a name of any kind, which is not opened for reading."""
    if not hasattr(os, "O_PATH"):
        return ""
    descriptor = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=folder)
    try:
        return mount_id(descriptor)
    finally:
        os.close(descriptor)


def boot_id() -> bytes:
    """16 bytes that name this run of the kernel, and so the scope of device numbers. Zeros if unknown."""
    return bytes.fromhex(_read("/proc/sys/kernel/random/boot_id").decode().replace("-", "")).ljust(16, b"\0")


def path_in(folder: int, name: bytes) -> bytes:
    """A path to a name in an open folder, for the calls that take no descriptor of one."""
    return b"/proc/self/fd/%d/%b" % (folder, name)


def is_immutable(folder: int, name: bytes) -> bool:
    """Whether it has chattr's flag i or a, so that not even root can remove it. False if unknown."""
    import ctypes

    statx = getattr(_c_library(), "statx", None)
    buffer = ctypes.create_string_buffer(_STATX.size)
    if not statx or statx(folder, name, _AT_SYMLINK_NOFOLLOW, 0, buffer):
        return False
    return bool(_STATX.unpack(buffer.raw)[0] & _STATX_IMMUTABLE_OR_APPEND)


def type_of(mount: str) -> str:
    found = re.search(rb"^%b .*? - (\S+)" % mount.encode(), _read("/proc/self/mountinfo"), re.MULTILINE)
    return found[1].decode(errors="replace") if found else "unknown"


def times_show_mapped_stores(mount: str) -> bool:
    """Whether, once a file is synced, the next store through a mapping of it changes its times."""
    return type_of(mount) in _TIME_MAPPED_STORES


def has_reliable_syncfs(mount: str) -> bool:
    """Whether one `sync_file_system` proves as much as a sync of each file, which is the fall-back."""
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return type_of(mount) in RELIABLE_SYNCFS and release >= _SYNCFS_REPORTS_FROM


def sync_file_system(descriptor: int) -> None:
    """Syncs the whole file system. Raises if any write to it has failed since the descriptor was opened."""
    if _c_library().syncfs(descriptor):
        raise _c_error()


def rename_without_replacing(folder: int, name: bytes, new_folder: int, new_name: bytes) -> None:
    """Raises FileExistsError if the new name is taken. Only the last fall-back is not atomic."""
    if rename := getattr(_c_library(), "renameat2", None):
        if not rename(folder, name, new_folder, new_name, _RENAME_NOREPLACE):
            return
        if (error := _c_error()).errno not in (errno.EINVAL, errno.ENOSYS, errno.EPERM):
            raise error
    try:
        os.link(name, new_name, src_dir_fd=folder, dst_dir_fd=new_folder, follow_symlinks=False)
    except OSError:  # the name is taken, or this file system has no hard links
        if os.access(new_name, os.F_OK, dir_fd=new_folder, follow_symlinks=False):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        os.rename(name, new_name, src_dir_fd=folder, dst_dir_fd=new_folder)
    else:
        os.unlink(name, dir_fd=folder)


def release_cache(descriptor: int, offset: int = 0, length: int = 0) -> None:
    """Starts writing dirty pages, and drops clean ones, so that the next read is from the disk."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, offset, length, os.POSIX_FADV_DONTNEED)


def data_runs(descriptor: int, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The parts of a range that are not holes. Where the system cannot tell, that is all of it."""
    while start < stop:
        try:
            start = os.lseek(descriptor, start, os.SEEK_DATA)
            end = min(stop, os.lseek(descriptor, start, os.SEEK_HOLE))
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            end = stop
        if start >= end:
            return
        yield start, end
        start = end


@cache
def _c_library() -> Any:
    import ctypes  # not at the start, which it would slow

    return ctypes.CDLL(None, use_errno=True)


def _c_error() -> OSError:
    import ctypes

    code = ctypes.get_errno()
    return OSError(code, os.strerror(code))


def _read(path: str) -> bytes:
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        return file.read()
    return b""
