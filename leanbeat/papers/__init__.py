"""One module per study: its `TITLE`, its `BUDGETS`, and `study`, which yields its findings."""

# `comparison` is no paper: it puts the four MIT-BIH architectures on the same beats.
PAPERS = ("hprnet", "resnet18", "pdc-bilstm", "spp-net", "mrr", "comparison")
BUDGETS = ("reduced", "full")
