"""Computes what follows from a ground state: forces, stress, bands, densities of states and moments."""
