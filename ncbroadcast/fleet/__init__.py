"""What `push` needs to reach many hosts: their lists, ssh and Slurm, and the receivers that it starts."""
