"""Each message names the cause and the fix."""


class KitError(Exception):
    """The kit, or this machine, cannot be used as it is."""


class Absent(KitError):
    """A package, the driver or the GPU is not there."""


class Failure(KitError):
    """The work was begun, and failed."""
