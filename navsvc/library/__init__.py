"""The navigator as a C library for flight processors, compiled from the service's own kernels."""
