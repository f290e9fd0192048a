"""Builds Fock matrices, exactly through PySCF or approximately on a cheap stand-in."""
