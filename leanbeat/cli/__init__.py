"""The command line: arguments in, a pipeline call, and text or JSON out."""
