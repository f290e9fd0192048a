"""The paper's application outside electronic structure: the nearest correlation matrix of low rank."""
