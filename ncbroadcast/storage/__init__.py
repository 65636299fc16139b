"""Where the bytes come from and go to: files, folders, disks and pipes."""
