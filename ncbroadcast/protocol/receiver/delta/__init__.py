"""Finds blocks, and parts of them, in what the receiver has on its disk."""
