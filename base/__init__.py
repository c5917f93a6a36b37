"""What every other package needs: errors, safe files, progress and compiling C."""
