"""Self-contained HTML pages: the report of some runs, and a recording with its labelled beats."""
