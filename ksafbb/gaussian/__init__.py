"""AFBB as the solver of a PySCF mean field."""
