"""`leanbeat quantize`."""

from leanbeat.cli.run_text import show
from leanbeat.pipeline.jobs.quantize import run

__all__ = ["run", "show"]
