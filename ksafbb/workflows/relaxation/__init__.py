"""Relaxing positions and cells with ASE's BFGS, in eV and ångström."""
