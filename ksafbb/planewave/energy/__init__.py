"""Assembles the terms into the Kohn-Sham energy, its density and its Hamiltonian."""
