"""The manifest and its annex, which tell a receiver what a transfer holds."""
