"""What each job can be told, as frozen dataclasses. Nothing heavy is imported to make one.

A field is declared once, with `option`. The command line and the Python API both fill it in.
"""
