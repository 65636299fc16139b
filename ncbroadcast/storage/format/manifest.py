"""The list of what a transfer holds, and where each file lies in its content.

An entry has a single name and points to an earlier folder, so no manifest can spell a path that
leaves the tree.
"""

import stat
import struct
import zlib
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, islice, pairwise, repeat
from operator import itemgetter
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError, UsageError
from ncbroadcast.storage.exclusions import Exclusions
from ncbroadcast.storage.failures import shown
from ncbroadcast.storage.format import sections
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.format.sections import Owner, Tag, Xattrs

PLAIN_VERSION = 1  # written unless an option is asked for, since every release reads it
VERSION = 2
TOP = -1  # the parent of a top-level entry
RESERVED_PREFIX = b".ncb-partial-"
PERMISSIONS = 0o777
SPECIAL_BITS = stat.S_ISUID | stat.S_ISGID | stat.S_ISVTX  # only in an archive
DEVICE_KINDS = (stat.S_IFCHR, stat.S_IFBLK)
SPECIAL_KINDS = (*DEVICE_KINDS, stat.S_IFIFO, stat.S_IFSOCK)  # only in an archive

_HEAD = struct.Struct("!BI")  # version, entries
_LENGTH = struct.Struct("!I")  # of the columns, where sections follow them
_COLUMNS = "iHQQ"  # parent, mode, size, mtime as a difference from the entry before
_KINDS = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
_NO_OPTIONS = MirrorOptions()
_BATCH = 4096  # values encoded at once: a million at once would take more memory than their entries
_EARLIEST_NS = -(2**63)
_LATEST_NS = 2**63 - 1
_NOT_NAMES = frozenset((b"", b".", b".."))
_SLASH = ord("/")


class Entry(NamedTuple):
    parent: int
    name: bytes
    mode: int  # kind and permissions
    size: int
    mtime_ns: int
    target: bytes = b""  # of a symlink


class FileExtent(NamedTuple):
    """The part of one file that lies in some range of the content."""

    entry: int
    offset: int  # in the file
    within: "slice[int, int, None]"  # in the range

    @property
    def stop(self) -> int:
        return self.offset + self.within.stop - self.within.start


class Manifest:
    """The entries of a transfer. Its content is the bytes of all its files, end to end in this order."""

    def __init__(
        self,
        entries: Sequence[Entry],
        options: MirrorOptions = _NO_OPTIONS,
        *,
        exclusions: Exclusions | None = None,
        skipped: set[tuple[int, bytes]] | None = None,
        owners: Sequence[Owner] = (),
        devices: dict[int, int] | None = None,
        xattrs: dict[int, Xattrs] | None = None,
    ) -> None:
        self.entries = entries
        self.options = options
        # What --delete spares: what is excluded, and special files that were not sent, by folder and name.
        self.exclusions = exclusions or Exclusions(())
        self.skipped = skipped or set()
        # What --archive adds, by entry.
        self._owners = owners
        self.devices = devices or {}
        self.xattrs = xattrs or {}
        self.offsets = list(accumulate((entry.size for entry in entries), initial=0))
        self.size = self.offsets[-1]
        self.streamed = False  # if so, it has one file, whose size is not known

    @property
    def is_one_file(self) -> bool:
        return len(self.entries) == 1 and stat.S_ISREG(self.entries[0].mode)

    def path(self, index: int) -> bytes:
        entry = self.entries[index]
        return entry.name if entry.parent == TOP else self.path(entry.parent) + b"/" + entry.name

    def owner(self, index: int) -> Owner:
        """Only an archive has owners."""
        return self._owners[index]

    def shown(self, index: int) -> str:
        return shown(self.path(index))

    def names_by_folder(self) -> defaultdict[int, set[bytes]]:
        """What the sender has, whether it was sent or skipped."""
        names: defaultdict[int, set[bytes]] = defaultdict(set)
        for entry in self.entries:
            names[entry.parent].add(entry.name)
        for parent, name in self.skipped:
            names[parent].add(name)
        return names

    def extents(self, offset: int, length: int) -> Iterator[FileExtent]:
        if self.streamed:
            yield FileExtent(0, offset, slice(0, length))
            return
        offsets = self.offsets
        done = 0
        while done < length:
            index = bisect_right(offsets, offset + done) - 1
            stop = min(length, offsets[index + 1] - offset)
            yield FileExtent(index, offset + done - offsets[index], slice(done, stop))
            done = stop

    def encode(self) -> bytes:
        if any(self.options):
            version = VERSION
            columns = _encode_entries(self.entries)
            parts: list[bytes | bytearray] = [_LENGTH.pack(len(columns)), columns, self._encode_sections()]
        else:
            version = PLAIN_VERSION
            parts = [_encode_entries(self.entries)]
        deflater = zlib.compressobj()
        encoded = b"".join(
            (_HEAD.pack(version, len(self.entries)), *map(deflater.compress, parts), deflater.flush())
        )
        if (
            sum(map(len, parts)) > limits.MAX_MANIFEST_EXPANDED_BYTES
            or len(encoded) > limits.MAX_MANIFEST_BYTES
            or sum(map(len, self.xattrs.values())) > limits.MAX_XATTRS
        ):
            raise UsageError("the list of files is too long: send it in parts, or pipe a tar of it")
        return encoded

    def _encode_sections(self) -> bytes:
        found = {Tag.OPTIONS: sections.encode_options(self.options)}
        if self.options.delete:
            found[Tag.EXCLUSIONS] = sections.encode_patterns(self.exclusions.patterns)
            found[Tag.SKIPPED] = sections.encode_skipped(self.skipped)
        if self.options.archive:
            found[Tag.OWNERS] = sections.encode_owners(self._owners)
            found[Tag.DEVICES] = sections.encode_devices(self.devices)
            found[Tag.XATTRS] = sections.encode_xattrs(self.xattrs)
        return sections.join(found)

    def require_offered(self, size: int | None) -> None:
        """Raises TransferError unless this lists `size` bytes or, for a stream, one file of no size yet."""
        if self.size != (size or 0) or (size is None and not self.is_one_file):
            raise _refusal("does not match the offer")
        self.streamed = size is None

    @classmethod
    def decode(cls, encoded: bytes) -> "Manifest":
        """Raises TransferError unless it is whole, within the limits, and safe to create."""
        try:
            count, columns, found = _inflate(encoded)
            options = sections.decode_options(found.get(Tag.OPTIONS, b"\0"))
            if not options.delete and found.keys() & {Tag.EXCLUSIONS, Tag.SKIPPED}:
                raise ValueError
            if not options.archive and found.keys() & {Tag.OWNERS, Tag.DEVICES, Tag.XATTRS}:
                raise ValueError
            manifest = cls(
                _decode_entries(columns, count, archive=options.archive),
                options,
                exclusions=Exclusions(sections.decode_patterns(found.get(Tag.EXCLUSIONS, b""))),
                skipped=sections.decode_skipped(found.get(Tag.SKIPPED, b"")),
                owners=sections.decode_owners(found.get(Tag.OWNERS, b""), count) if options.archive else (),
                devices=sections.decode_devices(found.get(Tag.DEVICES, b""), count),
                xattrs=sections.decode_xattrs(found.get(Tag.XATTRS, b""), count),
            )
        except sections.NotUnderstoodError:
            raise _refusal("asks for something that this release cannot do: upgrade the receiver") from None
        except UsageError:
            raise _refusal("has an --exclude that this release cannot read: upgrade the receiver") from None
        except (struct.error, zlib.error, ValueError):
            raise _refusal("is malformed") from None
        if problem := find_problem(manifest.entries, archive=options.archive):
            raise _refusal(problem)
        if not manifest._sections_fit():
            raise _refusal("is malformed")
        return manifest

    def _sections_fit(self) -> bool:
        """Whether what was skipped lies in folders, and the devices are the entries with device numbers."""
        entries = self.entries
        if not all(
            parent < len(entries) and stat.S_ISDIR(entries[parent].mode) for parent, _ in self.skipped
        ):
            return False
        return not self.options.archive or self.devices.keys() == {
            index for index, entry in enumerate(entries) if stat.S_IFMT(entry.mode) in DEVICE_KINDS
        }


def clamp_time(time_ns: int) -> int:
    """The nearest time that a manifest can hold."""
    if _EARLIEST_NS <= time_ns <= _LATEST_NS:
        return time_ns
    return _EARLIEST_NS if time_ns < 0 else _LATEST_NS


def _encode_entries(entries: Sequence[Entry]) -> bytearray:
    """Column by column, since like values side by side compress best."""
    parents, names, modes, sizes, mtimes, targets = (map(itemgetter(at), entries) for at in range(6))
    steps = ((later - earlier) % 2**64 for earlier, later in pairwise(chain([0], mtimes)))
    body = bytearray()
    for code, column in zip(_COLUMNS, (parents, modes, sizes, steps), strict=True):
        while batch := list(islice(column, _BATCH)):
            body += struct.pack(f"!{len(batch)}{code}", *batch)
    texts = chain(names, targets)
    while batch := list(islice(texts, _BATCH)):
        body += b"\0".join(batch) + b"\0"
    del body[-1]
    return body


def _inflate(encoded: bytes) -> tuple[int, bytes, dict[Tag, bytes]]:
    """The number of entries, their columns, and the sections."""
    version, count = _HEAD.unpack_from(encoded)
    if version not in (PLAIN_VERSION, VERSION):
        raise _refusal(f"is of version {version}, and this is version {VERSION}: upgrade the receiver")
    if not 0 < count <= limits.MAX_FILES:
        raise _refusal(f"has {count:,} entries, and the limit is {limits.MAX_FILES:,}")
    inflater = zlib.decompressobj()
    body = inflater.decompress(encoded[_HEAD.size :], limits.MAX_MANIFEST_EXPANDED_BYTES + 1)
    if len(body) > limits.MAX_MANIFEST_EXPANDED_BYTES:
        raise _refusal(f"expands to over {limits.MAX_MANIFEST_EXPANDED_BYTES:,} bytes")
    if not inflater.eof or inflater.unused_data:
        raise ValueError
    if version == PLAIN_VERSION:
        return count, body, {}
    end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    if end > len(body):
        raise ValueError
    return count, body[_LENGTH.size : end], sections.split(body[end:])


def _decode_entries(body: bytes, count: int, *, archive: bool) -> list[Entry]:
    columns = []
    offset = 0
    for code in _COLUMNS:
        columns.append(struct.unpack_from(f"!{count}{code}", body, offset))
        offset += struct.calcsize(f"!{count}{code}")
    parents, modes, sizes, steps = columns
    allowed = {mode: mode if archive else mode & ~SPECIAL_BITS for mode in set(modes)}
    texts = body[offset:].split(b"\0", 2 * count)
    mtimes = ((total - _EARLIEST_NS) % 2**64 + _EARLIEST_NS for total in accumulate(steps))
    rows = zip(parents, texts[:count], map(allowed.get, modes), sizes, mtimes, texts[count:], strict=True)
    return list(map(tuple.__new__, repeat(Entry), rows))  # as `Entry._make` does, in half the time


def find_problem(entries: Sequence[Entry], *, archive: bool = False) -> str | None:
    """What makes these entries invalid or unsafe to create, if anything does."""
    kinds = _KINDS + SPECIAL_KINDS if archive else _KINDS
    depths = {TOP: 0}
    taken: defaultdict[int, set[bytes]] = defaultdict(set)  # names, by folder
    for index, (parent, name, mode, size, _, target) in enumerate(entries):
        kind = stat.S_IFMT(mode)
        if name in _NOT_NAMES or _SLASH in name or 0 in name or len(name) > limits.MAX_NAME_BYTES:
            problem = f"which is not a file name of 1 to {limits.MAX_NAME_BYTES} bytes"
        elif parent == TOP and name.lower().startswith(RESERVED_PREFIX):
            problem = "a name that receivers keep for partial files"
        elif parent not in depths:
            problem = "inside something that is not a folder"
        elif depths[parent] >= limits.MAX_FOLDER_DEPTH:
            problem = f"more than {limits.MAX_FOLDER_DEPTH} folders deep"
        elif name in taken[parent]:
            problem = "twice"
        elif kind not in kinds or (size and kind != stat.S_IFREG) or bool(target) != (kind == stat.S_IFLNK):
            problem = "which is not a file, folder or symlink"
        elif len(target) > limits.MAX_LINK_BYTES:
            problem = "whose target is too long"
        else:
            taken[parent].add(name)
            if kind == stat.S_IFDIR:
                depths[index] = depths[parent] + 1
            continue
        return f"has '{shown(name[:80])}', {problem}"
    return None


def _refusal(problem: str) -> TransferError:
    return TransferError(Status.REFUSED, f"the list of files {problem}")
