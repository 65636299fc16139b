"""Reads what is sent: files, folders, disks, pipes and commands."""
