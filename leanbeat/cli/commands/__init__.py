"""One module for each command: `run(settings)` gives its JSON document, and `show` its text.

`stream` alone has no document: its `run` yields lines.
"""
