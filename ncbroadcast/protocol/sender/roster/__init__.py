"""The sender's receivers: who has joined, who is being served, and how each has ended."""
