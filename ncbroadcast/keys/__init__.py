"""Key files: the shared key that seals a transfer, and the OpenSSH keys that sign one."""
