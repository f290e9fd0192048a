"""Arranges orbitals by spin, k-point and irrep, occupies them, and measures their magnetic moments."""
