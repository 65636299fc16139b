"""The C that loops over a batch of datagrams. `frames` is None where it was not built."""

try:
    from ncbroadcast.wire.native import _frames as frames
except ImportError:
    frames = None  # type: ignore[assignment]

__all__ = ["frames"]
