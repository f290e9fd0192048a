"""Boundary conditions: Poisson's equation, the ions' energy and the interaction of exact exchange."""
