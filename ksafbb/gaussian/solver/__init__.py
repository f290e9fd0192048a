"""Minimises the energy from one start, and tests the result for stability."""
