"""What is done to one subject's files before they are stored, on a worker. A module for each kind of input."""
