"""The orbit that the satellite really flies."""
