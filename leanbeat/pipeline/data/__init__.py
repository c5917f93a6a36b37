"""Where a job's beats come from: the user's data, a database, or else the simulator."""
