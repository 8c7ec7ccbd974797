"""Frames, forces and integration, as compiled kernels."""
