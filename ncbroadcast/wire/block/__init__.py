"""What a block holds, and the forms in which it travels."""
