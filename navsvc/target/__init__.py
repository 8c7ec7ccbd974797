"""Timing the flight library on its target's own instructions, in a processor emulator."""
