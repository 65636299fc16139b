"""The sender: finds receivers, sends each block once, and repairs what they lack."""
