"""Sealing with the shared key, and signatures."""
