"""What follows from a ground state."""
