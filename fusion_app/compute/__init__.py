"""Blocks of voxels, and where they run."""
