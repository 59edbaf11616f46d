"""Files for other programs. Each is replaced whole, or left as it was."""
