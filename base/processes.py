"""Starting Python again, with this same leanbeat."""

import os
import sys


def child_environment() -> dict[str, str]:
    """For `python -P`. It finds a leanbeat that is not installed, as in a fresh clone."""
    home = os.path.dirname(sys.modules["leanbeat"].__path__[0])
    if not os.path.isfile(os.path.join(home, "hatch_build.py")):
        return dict(os.environ)
    paths = filter(None, (home, os.environ.get("PYTHONPATH")))
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
