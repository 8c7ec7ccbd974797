"""Running the bench: launcher, time modes and faults."""
