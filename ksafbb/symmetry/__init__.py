"""Space groups, k-points and paths through the Brillouin zone."""
