"""The receiver of a live stream."""
