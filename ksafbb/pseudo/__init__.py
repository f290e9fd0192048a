"""Pseudopotentials: files and tables in, one radial description out. Nothing here knows of a cell."""
