"""The exports, summaries and figures of `shave`, `prune` and `voxelwise`."""
