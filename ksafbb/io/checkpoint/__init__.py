"""Checkpoints: trees of arrays in HDF5 files that a kill cannot damage. docs/checkpoints.md has the layout."""
