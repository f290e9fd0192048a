"""Solves a PySCF mean field with AFBB. The folders, from the bottom up, are orbitals, fock, solver, search,
checkpoint and adapter."""
