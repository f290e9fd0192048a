"""AFBB's objective and preconditioner, the eigensolver, and the SCF baseline."""
