"""Live streams: each datagram is sent at once, and repaired only while it can still be in time."""
