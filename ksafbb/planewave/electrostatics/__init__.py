"""Applies the boundary conditions to Poisson's equation, the ions' energy and the kernel of exact exchange."""
