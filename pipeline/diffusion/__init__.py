"""From diffusion-weighted images to voxelwise measures."""
