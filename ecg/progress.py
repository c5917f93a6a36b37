"""How library code tells its caller that work is going on, without printing."""

from collections.abc import Callable

# Called with (what is being done, units done, units in all).
Progress = Callable[[str, int, int], None]


def silent(task: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""
