"""`leanbeat distill`."""

from leanbeat.cli.run_text import show
from leanbeat.pipeline.jobs.distill import run

__all__ = ["run", "show"]
