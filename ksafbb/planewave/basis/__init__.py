"""Discretises a model: chooses its symmetry, k-points and FFT grids, and lists its plane waves and projectors."""
