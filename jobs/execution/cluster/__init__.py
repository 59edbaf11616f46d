"""Where the work runs: on this machine, on a scheduler that is there already, or in a batch system's jobs."""
