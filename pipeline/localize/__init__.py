"""Where the groups differ: shaving, pruning, voxelwise tests, and the regions that they find."""
