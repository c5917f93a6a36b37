"""One module per study: its `TITLE`, its `BUDGETS`, and `study`, which yields its findings."""
