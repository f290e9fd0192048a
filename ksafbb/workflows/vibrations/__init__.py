"""The parts of `phonons`: the displaced supercells, and the spectra that follow from their forces."""
