"""One module for each job: `run` takes its settings, and gives its report."""
