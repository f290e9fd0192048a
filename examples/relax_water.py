"""Relax a water molecule in plane waves with ASE's BFGS."""

from ase.build import molecule
from ase.optimize import BFGS

from ksafbb.ase import AFBB

water = molecule("H2O")
water.rattle(0.03)
water.center(vacuum=3.0)  # a cell without periodic boundaries: an isolated molecule
water.calc = AFBB(ecut=40)
BFGS(water).run(fmax=0.03)
print(f"O-H {water.get_distance(0, 1):.3f} Å, H-O-H {water.get_angle(1, 0, 2):.1f}°")
