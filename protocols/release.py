"""The version of navsim. A recording says which one flew it."""

VERSION = "0.2.0"
