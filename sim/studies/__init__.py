"""Many runs at once: sweeps, planning and the published studies."""
