"""What files and live streams share: membership, sending, contact with a sender, and counting loss."""
