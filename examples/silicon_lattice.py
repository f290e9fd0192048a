"""Silicon's lattice constant, from where the pressure vanishes."""

import numpy as np
from ase.build import bulk

from ksafbb.ase import AFBB

calculator = AFBB(ecut=20, kmesh=(6, 6, 6))
constants = [5.30, 5.40, 5.50]  # Å
pressures = [-calculator.get_stress(bulk("Si", a=a))[:3].mean() for a in constants]
lattice_constant = np.polynomial.Polynomial.fit(pressures, constants, 2)(0.0)
print(f"a = {lattice_constant:.3f} Å")
