"""The analyses as functions from Dataset to Dataset. Each module here is one kind, named as its function."""
