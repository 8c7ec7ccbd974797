"""What crosses a wire: messages, their codec, links and GPS time."""

from protocols import moved  # noqa: F401 (keeps earlier import paths working)
