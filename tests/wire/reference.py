"""A second reading of docs/protocol.md, which shares no code with the library.

The keys, types and defaults of control messages come from that page's own tables.
"""

import hashlib
import hmac
import re
import zlib
from io import BytesIO
from pathlib import Path

import msgpack
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

PAGE = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text(encoding="utf-8")
KINDS = {int(kind, 16): name for kind, name in re.findall(r"\| (0x\w\w) \| (\w+)", PAGE)}
ALL = "all"
EMPTY = {"tex": "", "bin": b""}


def fields_of(message):
    """Rows of key, name, type and default."""
    section = PAGE.split(f"\n### {message}\n")[1].split("\n#")[0]
    return re.findall(r"^\| (\d+) \| (\w+) \| (.+?) \| (\w*) ?\|", section, re.MULTILINE)


def number(stream, width, *, signed=False):
    return int.from_bytes(stream.read(width), "big", signed=signed)


def varint(stream):
    first = number(stream, 1)
    return first if first < 0x80 else first - 0x80 + 128 * number(stream, 1)


def index_set(stream):
    tag = varint(stream)
    if tag == 0:
        return ALL
    if tag % 2:
        bitmap = stream.read(tag // 2)
        return {i for i in range(8 * len(bitmap)) if bitmap[i // 8] >> i % 8 & 1}
    members = [-1]
    for _ in range(tag // 2):
        members.append(members[-1] + varint(stream) + 1)
    return set(members[1:])


def parse(datagram, secret=None):
    """The kind's name, the transfer, the party, the sequence number, and the fields by name."""
    assert datagram[:3] == b"NC\x01" and bool(datagram[3] & 0x80) == (secret is not None)
    header = datagram[: 26 if datagram[3] & 0x40 else 18]
    transfer, party = header[4:12], header[18:]
    if secret is None:
        assert datagram[-4:] == zlib.crc32(datagram[:-4]).to_bytes(4, "big")
        body = datagram[len(header) : -4]
    else:
        extracted = hmac.digest(transfer, secret, "sha256")  # HKDF, as RFC 5869 has it
        key = hmac.digest(extracted, b"ncbroadcast v1 datagram key" + party + b"\x01", "sha256")
        body = AESGCM(key).decrypt(header[6:18], datagram[len(header) :], header)
    name = KINDS[header[3] & 0x7F]
    fields = _data(name, BytesIO(body)) if name in ("Source", "Xor", "Mix") else _control(name, body)
    return name, transfer, party, int.from_bytes(header[12:18], "big"), fields


def _data(name, stream):
    fields = {"block": number(stream, 4), "packets": number(stream, 2)}
    if name == "Source":
        fields["index"] = number(stream, 2)
    else:
        members = index_set(stream)
        fields["members"] = set(range(fields["packets"])) if members == ALL else members
        fields["seed"] = number(stream, 2) if name == "Mix" else None
    return fields | {"payload": stream.read()}


def _control(name, body):
    given, fields = msgpack.unpackb(body, use_list=False, strict_map_key=False), {}
    for key, field, kind, default in fields_of(name):
        if int(key) not in given:
            fields[field] = {"none": None, "0": 0, "1": 1, "empty": EMPTY.get(kind[:3], ())}[default]
        elif kind == "set":
            fields[field] = index_set(BytesIO(given[int(key)]))
        elif kind.startswith("[block, set]"):
            fields[field] = tuple((block, index_set(BytesIO(members))) for block, members in given[int(key)])
        elif kind == "[id, count, time]":
            fields[field] = (*given[int(key)][:2], given[int(key)][2] / 1e6)
        else:
            fields[field] = given[int(key)] / 1e6 if kind == "time" else given[int(key)]
    return fields


def times(a, b):
    product = 0
    for bit in range(8):
        product ^= a if b >> bit & 1 else 0
        a = a << 1 ^ (0x11D if a & 0x80 else 0)
    return product


def mix(packets, members, seed):
    factors = [1] * len(members)
    if seed is not None:
        factors = [byte or 1 for byte in hashlib.shake_128(seed.to_bytes(2, "big")).digest(len(members))]
    total = bytes(len(packets[0]))
    for factor, member in zip(factors, sorted(members), strict=True):
        total = bytes(byte ^ times(factor, other) for byte, other in zip(total, packets[member], strict=True))
    return total


def digest(block_number, data):
    n = 64 * (len(data) // 1024)
    slices = b"".join(hashlib.sha256(data[i * n : (i + 1) * n]).digest() for i in range(16))
    return hashlib.sha256(block_number.to_bytes(4, "big") + slices + data[16 * n :]).digest()


def blocks(manifest, content, packet_size, block_packets):
    capacity = packet_size * block_packets - 36
    cuts = [part[at : at + capacity] for part in (manifest, content) for at in range(0, len(part), capacity)]
    return [
        data + bytes(-(len(data) + 36) % packet_size) + len(data).to_bytes(4, "big") + digest(index, data)
        for index, data in enumerate(cuts)
    ]


def fingerprint(all_blocks):
    total = 0
    for block in all_blocks:
        total ^= int.from_bytes(block[-32:], "big")
    return total.to_bytes(32, "big")


def manifest(encoded):
    """Rows of parent, name, mode, size, mtime and target."""
    count, stream = int.from_bytes(encoded[1:5], "big"), BytesIO(zlib.decompress(encoded[5:]))
    assert encoded[0] in (1, 2)
    if encoded[0] == 2:
        stream = BytesIO(stream.read(number(stream, 4)))
    parents, modes, sizes, steps = (
        [number(stream, width, signed=width == 4) for _ in range(count)] for width in (4, 2, 8, 8)
    )
    mtimes = [sum(steps[: index + 1]) % 2**64 for index in range(count)]
    mtimes = [time - 2**64 if time >= 2**63 else time for time in mtimes]
    texts = stream.read().split(b"\0")
    return list(zip(parents, texts[:count], modes, sizes, mtimes, texts[count:], strict=True))


def manifest_sections(encoded):
    """By tag, the records of each section in a manifest of version 2."""

    def records(data, read):
        stream = BytesIO(data)
        return [read(stream) for _ in iter(lambda: stream.tell() < len(data), False)]

    def xattr(stream):
        entry, name, value = number(stream, 4), number(stream, 1), number(stream, 4)
        return entry, stream.read(name), stream.read(value)

    readers = {
        0x81: lambda stream: number(stream, 1),
        0x82: lambda stream: stream.read().split(b"\0"),
        0x83: lambda stream: (number(stream, 4), stream.read(number(stream, 1))),
        0x84: lambda stream: (number(stream, 4), number(stream, 4)),
        0x85: lambda stream: (number(stream, 4), number(stream, 4), number(stream, 4)),
        0x86: xattr,
    }
    body = zlib.decompress(encoded[5:])
    after_columns = body[4 + int.from_bytes(body[:4], "big") :]
    sections = records(after_columns, lambda stream: (number(stream, 1), stream.read(number(stream, 4))))
    return {tag: records(data, readers[tag]) for tag, data in sections}


def rolling_hash(window):
    return (
        sum(byte * pow(0x9E3779B97F4A7C15, len(window) - i, 2**64) for i, byte in enumerate(window)) % 2**64
    )


def sketch(index, data, packed_size, packet_size, block_packets):
    hashes = [rolling_hash(data[at : at + packet_size]) for at in range(len(data) - packet_size + 1)]
    bits = (packet_size * block_packets - 36).bit_length() - 3
    anchors = [(at, each) for at, each in enumerate(hashes) if each >> 64 - bits == 1][:8]
    head = digest(index, data) + packed_size.to_bytes(4, "big") + bytes([len(anchors)])
    head += b"".join(at.to_bytes(4, "big") + each.to_bytes(8, "big") for at, each in anchors)
    return head + b"".join(each.to_bytes(8, "big") for each in hashes[::packet_size])
