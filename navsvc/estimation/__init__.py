"""The Kalman filter, its measurement models and its cycle, as compiled kernels."""
