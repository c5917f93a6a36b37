"""`leanbeat prune`."""

from leanbeat.cli.run_text import show
from leanbeat.pipeline.jobs.prune import run

__all__ = ["run", "show"]
