"""The receiver: joins transfers, decodes and stores their blocks, and says what it lacks."""
