"""Running tasks: clusters, their workers, and runs that outlive the terminal."""
