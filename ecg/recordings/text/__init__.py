"""Tables and lists of numbers as text, from a file or a pipe."""
