"""Exchange-correlation functionals: their names, their checks, and their values at points."""
