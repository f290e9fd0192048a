"""What users ask for as a whole: a ground state, a relaxation, bands, a density of states or a comparison."""
