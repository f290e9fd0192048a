"""The parts of molecular dynamics. Units are ASE's, with times in femtoseconds and temperatures in kelvin."""
