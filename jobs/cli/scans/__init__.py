"""The work of the commands that take one person's scans, without a study."""
