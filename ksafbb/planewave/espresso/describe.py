"""Describes a calculation as pw.x would have set it up: its species, symmetry, k-points, FFT grids and bands."""

import contextlib
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from ...core.convert import BOHR
from ...core.structure import Mesh
from ...io.hubbard_supercell import check_fits_pw_x, neighbour_in
from ...io.pw_input.moments import angles_of
from ...io.pw_save import g_vectors
from ...io.pw_save.record import (
    D2,
    Conventions,
    Crystal,
    Exchange,
    FftGrid,
    HubbardShell,
    Method,
    Sampling,
    Sawtooth,
    Setup,
    Species,
)
from ...stiefel.algebra import Array
from ...symmetry import espresso, kpoints, space_group
from ...symmetry.espresso import Group
from ...symmetry.kpoints import KPoints
from ...symmetry.magnetic import SpinGroup, spin_group
from ...symmetry.pairs import with_parameters
from ...symmetry.space_group import IDENTITY, Operations
from ...xc.espresso_names import espresso_name
from ...xc.vdw_names import split_nonlocal
from ..basis import choices
from ..energy.density import Density
from ..energy.kohn_sham import KohnSham
from ..fields.field import Field
from ..physics.model import Model
from ..physics.settings import Settings
from ..terms.dispersion_d2 import DispersionD2
from ..terms.exact_exchange import pair_cutoff
from .density import waves_at

SMEARINGS = {"gaussian": "gaussian", "methfessel-paxton": "mp", "cold": "mv", "fermi": "fd"}
_D3_VERSIONS = {"d3zero": 3, "d3bj": 4, "d3zerom": 5, "d3bjm": 6}
_ASYMMETRY = 0.01  # electrons, in one Fourier component of the density
_SAME_CELL = 1e-6  # ångström
_PROBES = 1000  # about as many of the longest waves show whether a density is symmetric


def _site_kinds(model: Model) -> list[tuple]:
    """Return each atom's species with its J0, alpha and beta, which pw.x has for whole species alone."""
    return [
        (kind, *row)
        for kind, row in zip(model.structure.kinds, model.hubbard_parameters.on_site[:, 1:].tolist(), strict=True)
    ]


def default_conventions(model: Model) -> Conventions:
    """Choose what pw.x does for a cell in bohr. Atoms that differ in their initial moments are different species."""
    structure = model.structure
    keys = list(zip(_site_kinds(model), map(tuple, structure.moment_vectors.round(6).tolist()), strict=True))
    distinct, elements, seen = [*dict.fromkeys(keys)], structure.elements(), Counter[str]()
    counts, species = Counter(elements[kind] for (kind, *_), _ in distinct), []
    for (kind, *_), moment in distinct:
        symbol, pseudo = elements[kind], model.pseudos[kind]
        seen[symbol] += 1
        label = f"{symbol}{seen[symbol]}" if counts[symbol] > 1 else symbol
        size = math.hypot(*moment) if structure.has_vector_moments else moment[2]
        species.append((label, symbol, 0.0, size / pseudo.charge))
    kinds = [distinct.index(key) for key in keys]
    return Conventions(float(np.linalg.norm(structure.cell[0])), species, kinds)


def conventions_of(model: Model, stated: Mapping[str, Any] | None) -> Conventions:
    """Take those of the pw.x input that the atoms came from, unless the atoms have been changed since.

    A changed cell loses its ibrav, from which q2r.x and others would build a lattice that is not its own.
    """
    with contextlib.suppress(TypeError, IndexError):
        conventions, kinds = Conventions(**stated or {}), _site_kinds(model)
        if conventions.symbols == model.structure.symbols and conventions.alat > 0:
            own = {*zip(conventions.kinds, kinds, strict=True)}
            if len(own) == len({*conventions.kinds}):
                is_same = np.allclose(conventions.cell or 0.0, model.structure.cell * BOHR, rtol=0, atol=_SAME_CELL)
                return replace(conventions, alat=conventions.alat / BOHR, ibrav=conventions.ibrav if is_same else 0)
    return default_conventions(model)


def check_can_be_saved(ks: KohnSham) -> None:
    """Refuse by name what Quantum ESPRESSO's programs could not know of."""
    model, settings = ks.model, ks.basis.settings
    tables = [pseudo.name for pseudo in model.pseudos.values() if not pseudo.source]
    lacking = {
        "a system without atoms": not model.structure.symbols,
        f"the table {''.join(tables[:1])}, which is no UPF file": tables,
        "an external potential": settings.external is not None,
        "occupancy=1": settings.occupancy != 2,
        f"disp={settings.disp!r}": model.dispersion
        and (model.dispersion.version not in _D3_VERSIONS or ":" in str(settings.disp))
        and not DispersionD2.is_in(model),
    }
    if names := [name for name, is_used in lacking.items() if is_used]:
        raise ValueError(f"prefix.save cannot describe {' or '.join(names)}")
    check_fits_pw_x(model.hubbard_parameters, model.spin.is_polarised)
    espresso_name(settings.xc)


def _hubbard_shell(ks: KohnSham, atoms: Array) -> HubbardShell | None:
    """Describe the shell of the atoms of one of pw.x's species, if any parameter acts on them."""
    structure, stated, parameters, atom = (
        ks.model.structure,
        ks.model.hubbard or {},
        ks.model.hubbard_parameters,
        atoms[0],
    )
    for manifold in ks.terms.hubbard.manifolds if ks.terms.hubbard else ():
        if atom in manifold.atoms and parameters.corrected[atoms].any():
            label, _ = stated.get(structure.kinds[atom]) or stated[structure.symbols[atom]]
            free = ks.basis.free_atoms[structure.kinds[atom]]
            label = label if label[0].isdigit() else free.shells[free.find(label) or 0].label  # pw.x needs the number
            u, j0, alpha, beta = parameters.on_site[atom].tolist()
            return HubbardShell(label.lower(), u, manifold.electrons, j0, alpha, beta)
    return None


def _hubbard_v(model: Model) -> tuple[tuple[int, int, float], ...]:
    parameters, count = model.hubbard_parameters, len(model.structure.symbols)
    pairs = parameters.with_sites() if parameters.is_extended else {}
    return tuple(sorted((pair.first, neighbour_in(pair, count), v) for pair, v in pairs.items()))


def describe_crystal(ks: KohnSham, conventions: Conventions) -> Crystal:
    """Describe the atoms. A species without atoms has no pseudopotential, and is listed apart."""
    structure, species, contents = ks.model.structure, [], dict[str, bytes]()
    present, first_atoms, kinds = np.unique(conventions.kinds, return_index=True, return_inverse=True)
    masses = [
        mass if mass > 0 else float(atomic_masses[atomic_numbers.get(symbol, 0)])
        for _, symbol, mass, _ in conventions.species
    ]
    for kind, atom in zip(present.tolist(), first_atoms.tolist(), strict=True):
        label, _, _, magnetisation = conventions.species[kind]
        pseudo = ks.model.pseudos[structure.kinds[atom]]
        assert pseudo.source
        name = pseudo.source.name.removesuffix(".gz")
        if contents.setdefault(name, pseudo.source.content) != pseudo.source.content:
            name = f"{kind + 1}.{name}"
        shell, content = _hubbard_shell(ks, np.flatnonzero(np.equal(conventions.kinds, kind))), pseudo.source.content
        one = Species(
            label, masses[kind], name, magnetisation, shell, pseudo.symbol, pseudo.charge, pseudo.kind, content
        )
        direction = structure.moment_vectors[atom] * np.sign(magnetisation)  # the input's may have been turned since
        species.append(one._replace(angles=angles_of(direction).tolist()))
    unused = tuple((kind, one[0], masses[kind]) for kind, one in enumerate(conventions.species) if kind not in present)
    return Crystal(
        conventions.alat, structure.cell, structure.positions, kinds, tuple(species), conventions.ibrav, unused=unused
    )


def describe_exchange(ks: KohnSham) -> Exchange | None:
    """Describe the exact exchange of a hybrid."""
    settings, share = ks.basis.settings, ks.model.functional.exact
    if share is None:
        return None
    divergence = settings.exxdiv or "gygi-baldereschi"
    return Exchange(
        settings.exchange_mesh,
        float(pair_cutoff(ks.model, settings)),
        float(share[0] + share[1]),
        float(share.omega),
        "vcut_spherical" if divergence == "spherical" else divergence,
        settings.extrapolates,
    )


def _d2(model: Model, crystal: Crystal) -> D2 | None:
    if not DispersionD2.is_in(model):
        return None
    s6, c6, radii, cutoff = DispersionD2.parameters(model)
    first_atoms = np.unique(crystal.kinds, return_index=True)[1]
    return D2(s6, cutoff, tuple(c6[first_atoms].tolist()), tuple(radii[first_atoms].tolist()))


def describe_method(ks: KohnSham, crystal: Crystal, gamma_only: bool) -> Method:
    model, settings, electrons = ks.model, ks.basis.settings, ks.model.electrons
    is_fixed = len(electrons.per_spin) == 2 and not electrons.free_moment and not model.occupations
    d2 = _d2(model, crystal)
    return Method(
        functional=espresso_name(settings.xc),
        ecut=float(settings.ecut),
        ecut_density=float(settings.density_cutoff),
        electrons=float(electrons.total),
        spins=model.spin.channels,
        spinors=model.spin.spinor == 2,
        spin_orbit=bool(settings.spin_orbit),
        is_magnetic=model.spin.spinor == 2 and model.spin.is_polarised,
        gamma_only=gamma_only and model.spin.spinor == 1,
        charge=float(model.net_charge),
        fixed_moment=float(electrons.per_spin[0] - electrons.per_spin[1]) if is_fixed else None,
        occupations="smearing" if model.smearing else "from_input" if model.occupations else "fixed",
        stated_occupations=model.occupations,
        smearing=SMEARINGS[model.smearing_method],
        width=float(model.smearing or 0.0),
        hubbard_projectors=model.hubbard_projectors if any(one.hubbard for one in crystal.species) else None,
        hubbard_v=_hubbard_v(model),
        d2=d2,
        d3=None if d2 else model.dispersion and (_D3_VERSIONS[model.dispersion.version], model.dispersion.three_body),
        nonlocal_term=(split_nonlocal(settings.xc)[1] or "").upper() or None,
        exchange=describe_exchange(ks),
        sawtooth=Sawtooth(*ks.terms.dipole.sawtooth) if ks.terms.dipole else None,
        isolated=settings.isolated,
    )


def default_bands(method: Method) -> int:
    """Return pw.x's nbnd: the filled bands, and for a metal a fifth more, or at least four."""

    def nearest(count: float) -> int:
        return math.floor(count + 0.5)

    if method.stated_occupations:
        return max(map(len, method.stated_occupations))
    most = (method.electrons + abs(method.fixed_moment or 0.0)) / 2
    bands = nearest(most) if method.occupations == "fixed" else max(nearest(1.2 * most), nearest(most) + 4)
    return 2 * bands if method.spinors else bands


def _keeping(operations: Operations, field: Field, on_moments: Array | None) -> Operations:
    """Select the operations under which a density is symmetric: f(hR) = f(h) exp(2 pi i h.t), once m is turned."""
    grid = field.grid
    miller = g_vectors.sphere(grid.lattice, min((6 * np.pi**2 * _PROBES / grid.volume) ** (2 / 3), grid.cutoff) / 2)
    own = waves_at(field, miller)
    misses = []
    for index, (rotation, translation) in enumerate(zip(*operations, strict=True)):
        turned = waves_at(field, miller @ rotation)
        if on_moments is not None:
            turned[1:] = on_moments[index] @ turned[1:]
        misses.append(abs(turned - own * np.exp(2j * np.pi * miller @ translation)).max())
    return operations.where(np.array(misses) * grid.volume < _ASYMMETRY)


def _usable(model: Model, crystal: Crystal, candidates: Operations, symmorphic: bool) -> tuple[Group, Array | None]:
    """Select the operations that pw.x would keep, and return what they do to any noncollinear moments.

    pw.x turns the spins with the lattice, even without spin-orbit coupling.
    """

    def magnetic(operations: Operations) -> SpinGroup:
        return spin_group(model.structure, model.structure.moment_vectors, True, operations)

    is_magnetic = model.spin.spinor == 2 and model.spin.is_polarised
    candidates = magnetic(candidates).operations if is_magnetic else candidates
    group = espresso.usable_group(crystal.cell, crystal.fractions, crystal.kinds, candidates, symmorphic)
    if not is_magnetic:
        return group, None
    own = magnetic(group.operations)
    return group._replace(reversals=own.reverses_time), own.on_moments


def find_group(ks: KohnSham, crystal: Crystal, symmorphic: bool, density: Density | None, is_imposed: bool) -> Group:
    """Find the symmetry that the other programs may rely on.

    That is the run's own if it `is_imposed`. Otherwise it is the structure's, as far as the density has it.
    """
    settings, candidates = ks.basis.settings, ks.basis.symmetry.operations
    if not is_imposed:
        candidates = space_group.operations_of(ks.model.structure) if settings.symmetry else IDENTITY
        candidates = with_parameters(ks.model.structure, candidates, ks.model.hubbard_parameters)
        if (axis := settings.field_axis) is not None:
            keeps_axis = (candidates.rotations[:, axis] == np.eye(3)[axis]).all(axis=1)
            candidates = candidates.where(
                keeps_axis & (np.cos(2 * np.pi * candidates.translations[:, axis]) > 1 - 1e-9)
            )
    if settings.mesh:
        candidates = space_group.on_mesh(candidates, crystal.cell, settings.mesh)
    group, on_moments = _usable(ks.model, crystal, candidates, symmorphic)
    if is_imposed or density is None:
        return group
    return _usable(ks.model, crystal, _keeping(group.operations, density.field, on_moments), symmorphic)[0]


def sample(group: Group, stated: KPoints | tuple[Mesh, Mesh], nosym: bool, time_reversal: bool) -> Sampling:
    """List the k-points that pw.x makes of some stated ones, or of a mesh and its shift."""
    if nosym:
        group = group._replace(lattice=IDENTITY.rotations)
    time_reversal = time_reversal and group.reversals is None
    if isinstance(stated, KPoints):
        return Sampling(espresso.split_stars(stated, group, time_reversal), stated)
    reduced = espresso.reduced_mesh(*stated, group.lattice, time_reversal)
    return Sampling(espresso.split_stars(reduced, group, time_reversal), None, *stated)


def _own_sampling(ks: KohnSham, group: Group, time_reversal: bool) -> tuple[Sampling, Group]:
    """List the run's k-points: as pw.x would if that gives the same sum, and else one by one."""
    basis, settings, rotations = ks.basis, ks.basis.settings, group.operations.rotations
    listed = np.array(settings.kpoints or [[0.0, 0.0, 0.0, 1.0]])
    stated = KPoints(listed[:, :3], listed[:, 3]) if settings.kpoints else (settings.kmesh, settings.kshift)
    sampling = sample(group, stated, not settings.symmetry, time_reversal)
    if basis.spin_group:
        whole = kpoints.with_stars(basis.kpoints, basis.spin_group.on_kpoints, time_reversal=False)
    else:
        whole = kpoints.with_stars(basis.kpoints, basis.symmetry.rotations.rotations)
    whole = whole._replace(weights=whole.weights / whole.weights.sum())
    if espresso.is_same_sampling(sampling.used, whole, group):
        return sampling, group
    own = kpoints.irreducible(whole, group.on_kpoints(), time_reversal=False)
    return Sampling(own, own), group._replace(lattice=rotations, names=group.names[: len(rotations)])


def _grids(ks: KohnSham, group: Group, gamma_only: bool) -> tuple[FftGrid, FftGrid]:
    """Choose the dense and the smooth grid, on which each operation must take points to points."""
    settings, rotations, factors = (
        ks.basis.settings,
        group.operations.rotations,
        espresso.grid_factors(group.operations),
    )

    def grid(cutoff: float, stated: Mesh | None) -> FftGrid:
        miller = g_vectors.sphere(ks.model.structure.cell, cutoff, stated)
        mesh = stated or g_vectors.fft_grid(miller, factors)
        if not stated and not space_group.maps_mesh(rotations, mesh).all():  # make the axes that they mix equal
            mixed = np.linalg.matrix_power(rotations.any(axis=0) | rotations.any(axis=0).T, 2)
            reach = [abs(miller[:, row]).max() for row in mixed]
            mesh = g_vectors.fft_grid(np.array([reach]), np.array([np.lcm.reduce(factors[row]) for row in mixed]))
        return FftGrid(mesh, (len(miller) + 1) // 2 if gamma_only else len(miller))

    dense = grid(settings.density_cutoff, settings.mesh)
    return dense, grid(4 * settings.ecut, None) if settings.density_cutoff > 4 * settings.ecut * (1 + 1e-8) else dense


def on_their_grid(ks: KohnSham, setup: Setup) -> Settings:
    """Return the settings with pw.x's dense grid, so that exchange and correlation are summed on the same points.

    Ours stays if pw.x's is the smaller, since we would have to treat that as one that aliases the density.
    """
    settings, theirs = ks.basis.settings, replace(ks.basis.settings, mesh=setup.dense.mesh)
    return settings if ks.basis.mesh == theirs.mesh or choices.aliases(ks.model.structure, theirs) else theirs


def assemble(
    ks: KohnSham,
    conventions: Conventions,
    crystal: Crystal,
    method: Method,
    sampling: Sampling,
    group: Group,
    bands: int,
) -> Setup:
    """Complete the description with its grids."""
    pseudos = [ks.model.pseudos[kind] for kind in ks.model.structure.kinds]
    orbitals = ks.model.spin.spinor * sum(
        2 * l + 1 for pseudo in pseudos if pseudo.orbitals for l in pseudo.orbitals.ls
    )
    flags = not ks.basis.settings.symmetry, conventions.time_reversal, conventions.symmorphic
    return Setup(crystal, method, sampling, group, *_grids(ks, group, method.gamma_only), bands, orbitals, *flags)


def describe(ks: KohnSham, conventions: Conventions, density: Density | None = None) -> Setup:
    """Describe a self-consistent calculation. At Gamma alone it imposes no symmetry, so its `density` decides."""
    check_can_be_saved(ks)
    settings, crystal = ks.basis.settings, describe_crystal(ks, conventions)
    method = describe_method(ks, crystal, conventions.gamma_only and settings.real)
    group = find_group(ks, crystal, conventions.symmorphic, density, is_imposed=settings.has_kpoints)
    sampling, group = _own_sampling(ks, group, conventions.time_reversal)
    return assemble(ks, conventions, crystal, method, sampling, group, settings.bands or default_bands(method))
