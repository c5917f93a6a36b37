"""The commands behind every figure in the docs. They write `results/`, and the tables from it.

    ./run python -m measure.MODULE [PART...]

Without a part, a module lists its own. Timings need a machine that does nothing else.
"""
