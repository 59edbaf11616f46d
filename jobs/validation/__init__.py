"""All of `check`: every problem at once and before any work, from tables and headers alone."""
