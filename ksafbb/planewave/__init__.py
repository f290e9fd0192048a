"""The Kohn-Sham energy in plane waves, and its solvers. Atomic units throughout."""
