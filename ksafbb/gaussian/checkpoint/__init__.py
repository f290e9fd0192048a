"""Saves a calculation to a checkpoint, rebuilds it from one, and projects saved orbitals onto another basis."""
