"""The failures that reach a user as one message and an exit status, never as a traceback."""


class NavsimError(Exception):
    """A failure whose message says what is wrong, where, and what to do about it."""

    exit_status = 3


class InputError(NavsimError, ValueError):
    """A file, key or argument cannot be used."""

    exit_status = 2


class ProcessError(NavsimError):
    """A process of the bench failed."""
