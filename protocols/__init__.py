"""What crosses a wire: messages, their codec, links and GPS time."""
