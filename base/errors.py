"""The errors that every package raises, and that the commands print as one line."""


class LeanbeatError(Exception):
    """A failure whose message names the cause and the fix."""


class InputError(LeanbeatError, ValueError):
    """An argument, a file or a folder cannot be used as it is."""


class Unreachable(LeanbeatError):
    """A database is not on this machine and its server does not answer."""


class Missing(InputError):
    """A database is not in the place that was given for it."""
