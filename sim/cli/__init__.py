"""The navsim command."""
