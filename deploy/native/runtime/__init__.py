"""The files that every bundle holds as they are: the C engine and its Python loader."""
