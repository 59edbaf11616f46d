"""Reading the user's files: tables, images, gradients, sidecars and atlases."""
