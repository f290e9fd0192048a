"""Finds the ground state: by AFBB's direct minimisation, or by the SCF iteration that is its baseline."""
