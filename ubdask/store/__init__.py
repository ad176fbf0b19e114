"""The Zarr format and nothing else."""
