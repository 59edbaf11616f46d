"""The output folder, its atomic Zarr stores and checkpoints, and the registry of their variables."""
