"""The work behind the commands and the public functions, driven by typed settings."""
