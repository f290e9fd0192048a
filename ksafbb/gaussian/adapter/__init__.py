"""Meets PySCF's contract for an SCF driver, and builds the mean field that `solve` runs."""
