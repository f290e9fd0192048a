"""Writes atoms as a pw.x input: the job that they came from, or a new scf job, at another geometry."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.data import atomic_masses, atomic_numbers
from numpy.typing import NDArray

from ...core import checks, d2_parameters, dispersion_names
from ...core.convert import structure_of
from ...core.hubbard_parameters import HubbardParameters, with_listed_pairs
from ...core.options import BEYOND_U, Physics
from ...core.vacuum import periodic_axes
from ...pseudo import choice, gth
from ...pseudo.folder import Folder
from ...symmetry import space_group
from ...symmetry.kpoints import mesh_for_spacing
from ..header import options_in_header
from ..hubbard_supercell import check_fits_pw_x, completed, neighbour_in
from ..job import KPOINT_OPTIONS
from ..structures.constraints import free_directions
from .bravais import celldm_of, lattice_in_alat
from .dynamics import velocities_card
from .hubbard import usual_principal_number
from .keywords import CELL_KEYWORDS, SHAPES, SPACE_GROUP_KEYWORDS
from .moments import angles_of, starting_moments
from .namelist import Namelists
from .occupations_card import occupations_card
from .option_keywords import keywords_of, relaxation_keywords
from .record import PwInput
from .species import Species
from .task import MOVING

_REWRITTEN_CARDS = ("ATOMIC_SPECIES", "ATOMIC_POSITIONS", "CELL_PARAMETERS", "K_POINTS", "HUBBARD", "OCCUPATIONS")
_DROPPED = (
    *("restart_mode", "ion_positions"),  # they would put an earlier geometry in the place of the new one
    *(*CELL_KEYWORDS, *SPACE_GROUP_KEYWORDS),  # written anew
    *("lda_plus_u", "lda_plus_u_kind", "u_projection_type"),  # the card HUBBARD has replaced these and the next
    *("hubbard_u", "hubbard_j0", "hubbard_j", "hubbard_v", "hubbard_u_back"),
    *("hubbard_alpha", "hubbard_beta"),  # written anew
)
_SAME_CELL = 1e-6  # Å
_LONGEST_LABEL = 6
_MARKING_U = 1e-10  # eV: pw.x refuses a card whose values are all zero
_MOST_POLARISED = 0.999999


class _Kind(NamedTuple):
    """Describes one species of the new input."""

    species: Species
    key: str  # its name in the options
    moment: tuple[float, float, float]  # a collinear one lies along z
    hubbard: tuple[float, ...]  # J0, alpha and beta


def _in_one_spelling(options: Mapping[str, Any]) -> dict[str, Any]:
    """Spell the boundary and the dispersion correction as the settings do. The ending of "pbe-d2" becomes `disp`."""
    spelt = dict(options)
    if isinstance(xc := spelt.get("xc"), str) and (parts := dispersion_names.split(xc))[1]:
        spelt |= {"xc": parts[0], "disp": parts[1]}
    typed: dict[str, Any] = {name: spelt[name] for name in ("isolated", "disp", "disp_parameters") if name in spelt}
    checked = Physics.among(typed)
    return spelt | {name: getattr(checked, name) for name in typed}


class PwInputWriter:
    """Turns geometries of `start` into the text of a pw.x input.

    Args:
        start: the structure as it was read.
        source: the input that it was read from, whose keywords are kept, or None.
        given: options of `solve` and keywords of `relax` that replace or complete those that `start` states.
    """

    def __init__(self, start: Atoms, source: PwInput | None, given: Mapping[str, Any]) -> None:
        if start.cell.rank < 3:
            raise ValueError("a pw.x input needs a cell")
        given = {name: value for name, value in given.items() if value is not None}
        if "disp" in given and "disp_parameters" in start.info:  # as in a run, even the job's own disp resets them
            given.setdefault("disp_parameters", {})
        given = _in_one_spelling(given)
        given = {name: value for name, value in given.items() if not _is_same(value, start.info.get(name))}
        stated = options_in_header(start, structure_of(start), given, announces=False)
        self._source, self._options = source, stated | given
        self._pseudos = [*filter(None, (given.get("pseudo"), stated.get("pseudo")))]
        # The options that the source's own keywords do not state already.
        self._new = {
            name: value
            for name, value in self._options.items()
            if name in (*Physics.declared(), "conv_tol") and not (source and _is_same(value, stated.get(name)))
        }
        if self._new.get("smearing"):  # pw.x's default method is not ours
            self._new["smearing_method"] = self._options.get("smearing_method", "fermi")
        if "ecut" in self._new and "ecut_density" in stated and "ecut_density" not in given:
            self._new["ecut_density"] = max(stated["ecut_density"], 4 * self._new["ecut"])
        if not source and "ecut" not in self._new:
            raise ValueError("a pw.x input needs ecut")
        self._keywords = keywords_of(self._new)
        stated = {name: self._options.get(name) for name in ("hubbard", *BEYOND_U)}
        hubbard = Physics.among(stated)  # a series of geometries keeps the pairs of its start
        self._hubbard = replace(hubbard, hubbard_v=with_listed_pairs(structure_of(start), hubbard.hubbard_v))
        self._has_spinors = bool(self._options.get("noncollinear") or self._options.get("spin_orbit"))
        self._has_spinors |= structure_of(start).has_vector_moments

    def text(self, atoms: Atoms) -> str:
        """Return the input for one geometry, with the atoms' present constraints and initial moments."""
        keywords = self._source.keywords.copy() if self._source else Namelists()
        keywords.remove(*_DROPPED)
        if "mesh" not in self._options:  # another cutoff has replaced it
            keywords.remove("nr1", "nr2", "nr3")
        for group, values in self._keywords.items():
            keywords.assign(group, **values)
        self._assign_goal(keywords, atoms)
        hubbard = HubbardParameters.of(structure_of(atoms, self._has_spinors), self._hubbard)
        of_atoms = self._kinds(atoms, hubbard)
        kinds = [*dict.fromkeys(of_atoms)]
        self._renumber_species(keywords, kinds)
        labels = dict(zip(kinds, _distinct([kind.species for kind in kinds]), strict=True))
        keywords.assign("system", nat=len(atoms), ntyp=len(kinds))
        self._assign_spin(keywords, kinds, of_atoms)
        self._assign_d2(keywords, kinds)
        check_fits_pw_x(hubbard, keywords.whole("nspin", 1) == 2)
        for name, place in (("hubbard_alpha", 1), ("hubbard_beta", 2)):
            if stated := {
                n: kind.hubbard[place] * units.Hartree for n, kind in enumerate(kinds, 1) if kind.hubbard[place]
            }:
                keywords.assign("system", **{name: stated})
        cards = [
            *_species_card(keywords, labels),
            *self._cell_card(keywords, atoms.cell.array),
            *_positions_card(atoms, [labels[kind] for kind in of_atoms]),
            *self._kpoints_card(keywords, atoms.cell.array),
            *self._hubbard_card(atoms, of_atoms, labels, hubbard),
            *self._occupations_card(keywords),
        ]
        rewritten = [*_REWRITTEN_CARDS]
        if keywords.choice("calculation") == "md" and atoms.has("momenta"):
            keywords.assign("ions", ion_velocities="from_input")
            cards += velocities_card(atoms.get_velocities(), [labels[kind] for kind in of_atoms])
            rewritten.append("ATOMIC_VELOCITIES")
        for name, card in self._source.cards.items() if self._source else ():
            if name not in rewritten:
                cards += [f"{name} {card.option}".strip(), *(row.text for row in card.rows)]
        moves = keywords.choice("calculation") in MOVING
        groups = ["control", "system", "electrons", *(["ions", "cell"] if moves else [])]
        return keywords.as_text(groups, SHAPES) + "\n".join(cards) + "\n"

    def _occupations_card(self, keywords: Namelists) -> list[str]:
        if self._options.get("occupations") is None:
            return []
        rows = checks.occupations("occupations", self._options["occupations"])
        keywords.assign("system", nbnd=(bands := self._options.get("bands") or max(map(len, rows))))
        return occupations_card(rows, bands)

    def _assign_goal(self, keywords: Namelists, atoms: Atoms) -> None:
        """State the keywords of `relax` in a job that is itself a relaxation."""
        calculation, cell = keywords.choice("calculation"), self._options.get("cell")
        if "relax" not in calculation:
            return
        for group, values in relaxation_keywords(self._options).items():
            keywords.assign(group, **values)
        is_held = calculation == "relax" or keywords.choice("cell_dynamics") == "none"
        if cell is False:
            keywords.assign("control", calculation="relax")
            keywords.remove("ion_dynamics", "cell_dynamics")
        elif cell and is_held and periodic_axes(structure_of(atoms)).all():  # pw.x would shrink a vacuum
            keywords.assign("control", calculation="vc-relax")
            keywords.remove("ion_dynamics", "cell_dynamics", "cell_dofree")

    def _renumber_species(self, keywords: Namelists, kinds: list[_Kind]) -> None:
        """Move the entries of each array by species, such as starting_charge, to the new species' indices."""
        labels = {index: one.label for index, one in enumerate(self._source.species, 1)} if self._source else {}
        for name in [name for name in keywords.values if None in SHAPES.get(name, ())]:
            axis, moved = SHAPES[name].index(None), {}
            for index, value in keywords.values[name].items():
                full = index + (1,) * (len(SHAPES[name]) - len(index))
                for new, kind in enumerate(kinds, 1):
                    if kind.species.label == labels.get(full[axis]):
                        moved[(*full[:axis], new, *full[axis + 1 :])] = value
            keywords.values[name] = moved

    def _kinds(self, atoms: Atoms, hubbard: HubbardParameters) -> list[_Kind]:
        """Return each atom's species. Atoms of one species whose moments, J0, alpha or beta differ get one each."""
        structure, source = structure_of(atoms, self._has_spinors), self._source
        own = [source.species[kind] for kind in source.geometry.kinds] if source else []
        if tuple(one.symbol for one in own) != structure.symbols:  # as after a reduction to the primitive cell
            by_key = {one.symbol: one for one in own} | {one.key: one for one in own}
            own = [
                by_key.get(key) or Species(key, symbol, atomic_masses[atomic_numbers[symbol]], "", None)
                for key, symbol in zip(structure.kinds, structure.symbols, strict=True)
            ]
        if atoms.has("masses"):
            own = [one._replace(mass=mass) for one, mass in zip(own, atoms.get_masses().tolist(), strict=True)]
        moments, on_site = map(tuple, structure.moment_vectors.tolist()), map(tuple, hubbard.on_site[:, 1:].tolist())
        rows = [*zip(own, structure.kinds, moments, on_site, strict=True)]
        kinds = {row: _Kind(self._with_file(*row[:2]), *row[1:]) for row in set(rows)}
        return [kinds[row] for row in rows]

    def _with_file(self, species: Species, key: str) -> Species:
        """Give a species the UPF file that the options name. A job whose files are missing keeps their names."""
        keys = key, species.symbol, "default"
        names = (value.get(one) if isinstance(value, Mapping) else value for value in self._pseudos for one in keys)
        name = next(filter(None, names), None)
        if name and not gth.is_table_name(str(name)):
            return species.with_file(_upf_file(str(name), species.symbol))
        if name or not species.file_name:
            raise ValueError(f"a pw.x input needs a UPF file for {species.symbol}, which pseudo must name")
        return species

    def _has_own_moments(self, kinds: list[_Kind]) -> bool:
        """Tell whether the source is noncollinear, and states these species' moments."""
        if not self._source or not self._source.system.has_spinors:
            return False
        stated = dict(zip((one.label for one in self._source.species), starting_moments(self._source), strict=True))
        return all(np.allclose(kind.moment, stated.get(kind.species.label, np.nan)) for kind in kinds)

    def _assign_spin(self, keywords: Namelists, kinds: list[_Kind], of_atoms: list[_Kind]) -> None:
        total, vectors = sum(kind.moment[2] for kind in of_atoms), np.array([kind.moment for kind in kinds])
        if "spin" not in self._options:  # pw.x 7.5 would hold the moment at the -1 that once meant no value
            keywords.remove("tot_magnetization")
        if self._has_spinors and self._has_own_moments(kinds):  # a constraint may take its targets from their keywords
            return
        keywords.remove("starting_magnetization", "angle1", "angle2")
        if self._has_spinors:
            keywords.remove("nspin", "tot_magnetization")
            keywords.assign("system", noncolin=True)
            if vectors.any():
                polar, azimuth = (dict(enumerate(angles, 1)) for angles in angles_of(vectors).T)
                keywords.assign("system", angle1=polar, angle2=azimuth)
                _assign_magnetisations(keywords, kinds, np.linalg.norm(vectors, axis=1))
            return
        if vectors.any():
            keywords.assign("system", nspin=2)
        elif "spin" in self._options:  # a fixed moment needs no start
            return
        if keywords.whole("nspin", 1) != 2:
            return
        _assign_magnetisations(keywords, kinds, vectors[:, 2])
        if keywords.choice("occupations") not in ("smearing", "from_input") and "tot_magnetization" not in keywords:
            keywords.assign("system", tot_magnetization=round(total))

    def _assign_d2(self, keywords: Namelists, kinds: list[_Kind]) -> None:
        """State the parameters of D2, unless the source's keywords do."""
        xc, disp = self._options.get("xc") or kinds[0].species.functional or "", self._options.get("disp")
        if not str(disp).startswith("d2") or not {"disp", "disp_parameters"} & set(self._new):
            return
        stated = self._options.get("disp_parameters", {})
        s6 = d2_parameters.scaling(dispersion_names.Dispersion.named(str(disp), xc).method, stated)
        keywords.assign("system", london_s6=s6, london_rcut=stated.get("cutoff"))
        for name, keyword, unit in (("c6", "london_c6", 2), ("radius", "london_rvdw", 1)):
            values = stated.get(name, {})
            own = {index: values.get(one.key, values.get(one.species.symbol)) for index, one in enumerate(kinds, 1)}
            entries = {index: unit * value for index, value in own.items() if value is not None}
            keywords.assign("system", **{keyword: entries or None})

    def _cell_card(self, keywords: Namelists, cell: NDArray) -> list[str]:
        """State the cell by the source's ibrav while that fits it, since cell_dofree='ibrav' needs it."""
        if self._source and (ibrav := self._source.geometry.ibrav):
            celldm = celldm_of(cell, ibrav)
            keywords.assign("system", ibrav=ibrav, celldm=celldm)
            if abs(lattice_in_alat(keywords, ibrav) * celldm[1] * units.Bohr - cell).max() < _SAME_CELL:
                return []
        keywords.remove("celldm")
        keywords.assign("system", ibrav=0)
        return ["CELL_PARAMETERS angstrom", *map(_numbers, cell)]

    def _kpoints_card(self, keywords: Namelists, cell: NDArray) -> list[str]:
        """List points in fractions, which follow a strained cell as they did in the relaxation."""
        options, card = self._options, self._source and self._source.kpoints
        if card and not {*KPOINT_OPTIONS, "kshift"} & set(self._new):
            if card.fault or card.is_path or card.kind.endswith("_c"):
                raise ValueError("the job's K_POINTS are no mesh and no list: give kmesh")
            if card.mesh:
                options = {"kmesh": card.mesh, "kshift": card.shift}
        if "kpoints" in options:
            return ["K_POINTS crystal", str(len(options["kpoints"])), *map(_numbers, options["kpoints"])]
        mesh = (
            mesh_for_spacing(cell / units.Bohr, options["kspacing"], self._options.get("isolated") == "2d")
            if "kspacing" in options
            else options.get("kmesh")
        )
        # pw.x has no real orbitals with these projectors, or with spinors.
        is_complex = self._options.get("hubbard") and self._options.get("hubbard_projectors") != "atomic"
        is_complex = is_complex or self._has_spinors
        if mesh is None and "kshift" not in options and not is_complex:
            return ["K_POINTS gamma"]
        counts = [*checks.triple("kmesh", (1, 1, 1) if mesh is None else mesh), *options.get("kshift", (0, 0, 0))]
        if not (self._options.get("kstars") or any(counts[3:]) or keywords.flag("nosym_evc")):
            rotations = space_group.lattice_rotations(cell / units.Bohr)
            if not space_group.maps_mesh(rotations.swapaxes(1, 2), checks.triple("kmesh", counts[:3])).all():
                keywords.assign("system", nosym=True)  # or pw.x would add the mesh's images under those rotations
        return ["K_POINTS automatic", " ".join(str(int(count)) for count in counts)]

    def _hubbard_card(
        self, atoms: Atoms, of_atoms: list[_Kind], labels: Mapping[_Kind, str], hubbard: HubbardParameters
    ) -> list[str]:
        """List U, J0 and V. With a V, each atom's U is its V with itself, as hp.x writes it."""
        shells, names, rows = self._hubbard.hubbard or {}, {}, []
        pairs = hubbard.with_sites() if hubbard.is_extended else {}
        has_own_v = {of_atoms[pair.first] for pair in pairs if pair.is_on_site}  # pw.x takes no U beside that
        for kind, label in labels.items():
            shell, u = shells.get(kind.key) or shells.get(kind.species.symbol) or ("", 0.0)
            if shell:
                names[kind] = f"{label}-{shell[:-1] or usual_principal_number(kind.species.symbol, shell)}{shell[-1]}"
                u = 0.0 if hubbard.is_extended else u
                if (u or any(kind.hubbard[1:])) and kind not in has_own_v:
                    rows.append(f"U {names[kind]} {u * units.Hartree or (0 if pairs else _MARKING_U):.12g}")
                rows += [f"J0 {names[kind]} {kind.hubbard[0] * units.Hartree:.12g}"] * bool(kind.hubbard[0])
        if pairs:
            kinds, structure = np.array([[*labels].index(kind) for kind in of_atoms]), structure_of(atoms)
            if len(completed(pairs, structure.cell, structure.positions, kinds)) > len(pairs):
                raise ValueError("pw.x would give the V of hubbard_v to all pairs of the same species and length")
        for pair, v in sorted(pairs.items()):
            ends = f"{names[of_atoms[pair.first]]} {names[of_atoms[pair.second]]}"
            rows.append(f"V {ends} {pair.first + 1} {neighbour_in(pair, len(atoms)) + 1} {v * units.Hartree:.12g}")
        return [f"HUBBARD {self._options.get('hubbard_projectors', 'ortho-atomic')}", *rows] if rows else []


def _assign_magnetisations(keywords: Namelists, kinds: list[_Kind], moments: NDArray) -> None:
    """pw.x takes the values for moments if any reaches 1, and else for shares of the valence."""
    shares = moments / [kind.species.valence for kind in kinds]
    needs_moments = abs(shares).max() >= 1 and abs(moments).max() > 1
    values = moments if needs_moments else shares.clip(-_MOST_POLARISED, _MOST_POLARISED)
    keywords.assign("system", starting_magnetization=dict(enumerate(values, 1)))


def _upf_file(name: str, symbol: str) -> Path:
    """Find an element's file from a value of `pseudo`, which may also name a folder or a stored table."""
    path = choice.locate(name, symbol)
    if not path.is_dir():
        return path
    folder = Folder(path)
    source = folder.load(symbol)[0].source
    return next(file for file in folder.files if source and file.name == source.name)


def _is_same(first: Any, second: Any) -> bool:
    return bool(np.array_equal(first, second))


def _numbers(values: Sequence[float] | NDArray) -> str:
    return " ".join(f"{round(value, 12) + 0.0:17.12f}" for value in values)


def _distinct(species: list[Species]) -> list[str]:
    """Return a label for each: its own, or the element and a number where that is taken or too long for pw.x."""
    own, labels = {one.label for one in species}, list[str]()
    for one in species:
        numbered = (f"{one.symbol}{number}" for number in range(1, 2 * len(species) + 1))
        is_free = one.label not in labels and len(one.label) <= _LONGEST_LABEL
        labels.append(one.label if is_free else next(name for name in numbered if name not in {*own, *labels}))
    return labels


def _species_card(keywords: Namelists, labels: Mapping[_Kind, str]) -> list[str]:
    """List the species, and point pseudo_dir to their files by a path that holds from any folder."""
    species = [kind.species for kind in labels]
    names = [one.file_name for one in species]
    if len(paths := [one.path for one in species if one.path]) == len(species):
        folder = os.path.commonpath([path.parent for path in paths])
        keywords.assign("control", pseudo_dir=folder)
        names = [os.path.relpath(path, folder) for path in paths]
    quoted = [f"'{name}'" if set(name) & set(" ,/") else name for name in names]  # these would end a Fortran value
    rows = zip(labels.values(), species, quoted, strict=True)
    return ["ATOMIC_SPECIES", *(f"{label} {one.mass:.10g} {name}" for label, one, name in rows)]


def _positions_card(atoms: Atoms, labels: list[str]) -> list[str]:
    free = np.linalg.norm(free_directions(atoms) - np.eye(3), axis=2) < 1e-6
    rows = ["ATOMIC_POSITIONS crystal"]
    for label, fractions, flags in zip(labels, atoms.get_scaled_positions(wrap=False), free.astype(int), strict=True):
        rows.append(
            f"{label:<{_LONGEST_LABEL}} {_numbers(fractions)}" + ("" if flags.all() else " {} {} {}".format(*flags))
        )
    return rows
