"""Densities and potentials on FFT grids."""
