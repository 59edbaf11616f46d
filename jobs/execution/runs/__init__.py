"""A run as something that can be started, watched, stopped and succeeded."""
