"""One module per command: `run(args)` returns its JSON document, and `show` puts that as text.

`stream` alone has no document: its `run` yields lines.
"""
