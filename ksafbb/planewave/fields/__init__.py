"""Represents densities and potentials on FFT grids."""
