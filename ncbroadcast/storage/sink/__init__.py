"""Writes what is received: into a folder, a disk or a pipe."""
