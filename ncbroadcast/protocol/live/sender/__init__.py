"""The sender of a live stream."""
