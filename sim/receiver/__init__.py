"""The GPS receiver emulator."""
