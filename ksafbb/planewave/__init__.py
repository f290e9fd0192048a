"""Evaluates the Kohn-Sham energy in plane waves, and minimises it. All quantities are in atomic units."""
