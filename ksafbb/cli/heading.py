"""The lines that say what a run is about to use. With them a log tells its run from any other."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms, units
from ase.cell import Cell

from .. import __version__
from ..core.convert import BOHR, is_cell
from ..core.options import Controls
from ..core.structure import Structure
from ..parallel.launcher import launched_processes
from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.physics.model import Model
from ..planewave.postprocess.for_ase import SPINS
from ..planewave.transforms import compiled
from ..symmetry.kmesh_choice import mesh_for
from ..workflows.defaults import Setup
from ..workflows.summary import plain
from .report import ELECTRON_VOLTS, labelled

if TYPE_CHECKING:
    from ..workflows.relaxation.descent import Goal

_COARSEST = 0.4  # 1/bohr between the images of Gamma
_LONGEST = 120  # characters of an option's value, beyond which a checksum stands for it
_MAGNETS = {"Cr", "Mn", "Fe", "Co", "Ni", "Eu", "Gd"}
_FERMI_DIRAC = " (--smearing alone means Fermi-Dirac: --smearing-method sets the kind)"
# The options that have rows of their own, or that change no result. Any other is listed unless it has its default.
_NOT_LISTED = {
    *("xc", "disp", "hubbard", "hubbard_projectors", "pseudo", "files", "ecut", "ecut_density", "charge", "spin"),
    *("polarised", "noncollinear", "spin_orbit", "kmesh", "kshift", "kpoints", "krotations", "kstars", "smearing"),
    *("smearing_method", "occupations", "dipole", "sawtooth", "solver", "conv_tol", "callback", "verbose"),
    "hold_radii",
}

Rows = dict[str, str]


def _numbers(values: Any) -> str:
    return "".join(f"{value:12.6f}" for value in np.round(np.ravel(values), 6) + 0.0)


def _geometry(symbols: Any, positions: Any, lattice: Any, moments: Any) -> list[str]:
    """Tabulate the cell and the atoms, in ångström."""
    lines = [] if lattice is None else ["Cell / A", *(f"{'':10}{_numbers(vector * BOHR)}" for vector in lattice)]
    has_moments = moments is not None and np.any(moments)
    lines.append("Atoms / A" + ", and their initial moments" * bool(has_moments))
    for atom, (symbol, position) in enumerate(zip(symbols, positions, strict=True)):
        lines.append(f"{symbol:<10}{_numbers(position * BOHR)}{_numbers(moments[atom]) if has_moments else ''}")
    return lines


def _system(symbols: Any, lattice: Any) -> str:
    text = (
        f"{Atoms(symbols).get_chemical_formula('metal') or 'no atoms'}, {len(symbols)} atom{'s' * (len(symbols) != 1)}"
    )
    return text if lattice is None else f"{text} in {Cell(lattice * BOHR).volume:.3f} A^3"


def _solver(mean_field: Any) -> str:
    return f"{mean_field.solver}, to a tolerance of {mean_field.conv_tol:g} Ha"


def _text(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray):  # such as an external potential
        return f"an array with CRC-32 {zlib.crc32(value.tobytes()):08x}"
    text = json.dumps(plain(dict(value) if isinstance(value, Mapping) else value), default=str)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}... (CRC-32 {zlib.crc32(text.encode()):08x})"


def _further_options(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> Rows:
    """List the options that differ from their defaults. A checkpoint that is only read has max_cycle=0."""
    changed = {name: values[name] for name in defaults if name not in _NOT_LISTED and name in values}
    listed = [f"{name}={_text(value)}" for name, value in changed.items() if _text(value) != _text(defaults[name])]
    listed = [entry for entry in listed if entry != "max_cycle=0"]
    return {"further options": ", ".join(listed)} if listed else {}


def _kpoints(mean_field: PlaneWaveKS) -> str:
    settings = mean_field.settings
    if settings.kpoints:
        return f"a list of {len(settings.kpoints)}"
    if settings.has_kpoints:
        shift = f", shifted by half a step along {settings.kshift}" if any(settings.kshift) else ""
        return " x ".join(map(str, settings.kmesh)) + shift
    if not settings.is_molecule and max(mesh_for(mean_field.structure, _COARSEST)) > 1:
        return "Gamma alone, which is too few for a crystal with so small a cell: see --kspacing"
    return "Gamma"


def _may_miss_a_magnet(mean_field: PlaneWaveKS) -> bool:
    structure, settings = mean_field.structure, mean_field.settings
    has_spin = settings.polarised or settings.spin is not None or structure.moments is not None
    return not has_spin and vars(mean_field)["starts"] == "auto" and bool(_MAGNETS & {*structure.symbols})


def _spin(setup: Setup, model: Model) -> str:
    settings, electrons = setup.mean_field.settings, model.electrons
    if settings.noncollinear:
        kind = "noncollinear" + ", with spin-orbit coupling" * settings.spin_orbit
        return kind + ". No atom has a moment, so time reversal holds" * (not model.spin.is_polarised)
    if electrons.free_moment:
        return f"collinear, with a free moment that starts at {electrons.moment:g}"
    if model.spin.is_polarised:
        return "collinear, fixed at {:g} up and {:g} down".format(*electrons.per_spin)
    if setup.chosen and _may_miss_a_magnet(setup.mean_field):
        return "none, since the file has no initial moments: --starts 2 tries a magnet too"
    return "none"


def _occupations(stated: Sequence[Sequence[float]]) -> Rows:
    """List the stated occupations of each spin, with a count for those that repeat."""
    labels = ["occupations"] if len(stated) == 1 else [f"occupations, {spin}" for spin in SPINS]
    runs = ([(len([*alike]), f) for f, alike in groupby(row)] for row in stated)
    texts = (", ".join(f"{count} x " * (count > 1) + f"{f:.8g}" for count, f in own) or "none" for own in runs)
    return dict(zip(labels, texts, strict=True))


def _sawtooth(model: Model) -> Rows:
    """Describe a dipole correction, and a field across the slab."""
    axis, start, width, field, corrects = model.sawtooth or (None, 0.0, 0.0, 0.0, False)
    place = f"along lattice vector {axis}, turning back from {start:g} to {start + width:g}"
    if model.dipole_axis is not None:
        place, corrects = f"along lattice vector {model.dipole_axis}", True
    return ({"dipole correction": place} if corrects else {}) | (
        {"field": f"{field:g} Ha/bohr {place}"} if field else {}
    )


def _plane_wave_rows(setup: Setup) -> Rows:
    mean_field, settings = setup.mean_field, setup.mean_field.settings
    structure: Structure = mean_field.structure
    model = Model.of(structure, settings)
    rows = {"system": _system(structure.symbols, structure.lattice), "charge": f"{model.net_charge:g}"}
    rows |= {"electrons": f"{model.electrons.total:g} in the valence", "spin": _spin(setup, model)}
    rows["functional"] = settings.xc + (f" with {settings.disp}" if settings.disp else "")
    for kind, (shell, u) in (settings.hubbard or {}).items():
        rows[f"Hubbard U {kind}"] = f"{u:g} Ha = {u * ELECTRON_VOLTS:.4g} eV on {shell}, {settings.hubbard_projectors}"
    for kind, pseudo in model.pseudos.items():
        checksum = f", SHA-256 {pseudo.identity[:8]}" if pseudo.source else ""
        form = pseudo.kind + ", fully relativistic" * bool(pseudo.js)
        rows[f"pseudopotential {kind}"] = f"{pseudo.name} ({form}, {pseudo.charge:g} electrons{checksum})"
    cutoff = f"{settings.ecut:g} Ha = {settings.ecut * ELECTRON_VOLTS:.1f} eV"
    rows["cutoffs"] = f"{cutoff} for the orbitals, {settings.density_cutoff:g} Ha for the density"
    rows["k-points"] = _kpoints(mean_field)
    if settings.smearing:
        note = _FERMI_DIRAC if setup.implies_fermi_dirac else ""
        rows["smearing"] = f"{settings.smearing_method}, {settings.smearing:g} Ha{note}"
    rows |= _occupations(settings.occupations) if settings.occupations else {}
    for option, label in (("ecut", "cutoffs"), ("kmesh", "k-points"), ("smearing", "smearing")):
        if option in setup.chosen:
            rows[label] += f" (chosen: --{option} sets it)"
    rows |= _sawtooth(model) | {"solver": _solver(mean_field)}
    defaults = {entry.name: entry.default for entry in (*fields(settings), *fields(Controls))}
    rows |= _further_options(vars(mean_field) | vars(settings), defaults)
    if not compiled.library():
        rows["transforms"] = "in NumPy, without the faster compiled kernel, which needs a C compiler to install"
    return rows


def _gaussian_rows(setup: Setup) -> Rows:
    mean_field, mol = setup.mean_field, setup.mean_field.mol
    known = vars(mean_field)  # to look for a missing attribute, PySCF imports all its modules
    rows = {"system": _system([mol.atom_pure_symbol(atom) for atom in range(mol.natm) if mol.atom_charge(atom)], None)}
    rows |= {"charge": f"{mol.charge:g}", "electrons": f"{mol.nelectron:g}"}
    rows["spin"] = f"{'un' * mean_field.istype('UHF')}restricted, 2S = {mol.spin:g}"
    rows["functional"] = known.get("xc", "Hartree-Fock") + (f" with {known['disp']}" if known.get("disp") else "")
    for label, tables in (("basis", mol.basis), ("core potentials", mol.ecp), ("pseudopotentials", mol.pseudo)):
        names = tables.values() if isinstance(tables, dict) else [tables]
        if tables:
            rows[label] = _text(tables) if all(isinstance(name, str) for name in names) else "as given in numbers"
    rows["basis"] += f", {mol.nao} functions"
    if known.get("sigma"):
        rows["smearing"] = f"{mean_field.smearing_method}, {mean_field.sigma:g} Ha"
    rows["solver"] = _solver(mean_field)
    stated = {name: known[name] for name in Controls.declared() if name in known and name in setup.given}
    return rows | _further_options(stated, dict.fromkeys(stated))


def goal_line(goal: Goal) -> str:
    """Say where a relaxation is to end."""
    text = f"Relaxing to forces below {goal.fmax:g} eV/A"
    if goal.strains is not None:
        text += (
            f", and the cell to within {goal.smax / units.GPa:g} GPa of a pressure of {goal.pressure / units.GPa:g} GPa"
        )
    return text + "\n"


def heading(setup: Setup, source: str | None = None, constraints: Sequence[Any] = ()) -> str:
    """Describe the system, the method and the sampling, and mark what the command has chosen."""
    mean_field, processes = setup.mean_field, launched_processes()
    lines = [
        f"ksafbb {__version__}" + f" on {processes} processes" * (processes > 1) + f", from {source}" * bool(source),
        "",
    ]
    if isinstance(mean_field, PlaneWaveKS):
        structure, listed, rows = mean_field.structure, mean_field.settings.kpoints, _plane_wave_rows(setup)
        lines += _geometry(
            structure.kinds, structure.positions + structure.origin, structure.lattice, structure.moments
        )
        lines += ["k-points and weights", *(f"{'':10}{_numbers(row)}" for row in listed)] if listed else []
    else:
        mol, rows = mean_field.mol, _gaussian_rows(setup)
        symbols = [mol.atom_symbol(atom) for atom in range(mol.natm)]
        lines += _geometry(symbols, mol.atom_coords(), mol.lattice_vectors() if is_cell(mol) else None, mol.magmom)
    if constraints:
        rows["constraints"] = ", ".join(
            f"{own['name']} {_text(own['kwargs'])}" for own in (c.todict() for c in constraints)
        )
    return "\n".join([*lines, "", *labelled(rows)]) + "\n"
