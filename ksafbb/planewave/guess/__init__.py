"""Makes the orbitals that a run starts from."""
