"""The lines that say what a run is about to use."""

from ..planewave.calculation.mean_field import PlaneWaveKS
from ..planewave.transforms import compiled
from ..symmetry.kmesh_choice import mesh_for
from ..workflows.defaults import Setup
from .report import labelled

_COARSEST = 0.4  # 1/bohr between the images of Gamma
_MAGNETS = {"Cr", "Mn", "Fe", "Co", "Ni", "Eu", "Gd"}
_FERMI_DIRAC = " (--smearing alone means Fermi-Dirac: --smearing-method sets the kind)"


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


def heading(setup: Setup) -> str:
    """Describe the functional, the basis and the sampling, and mark what the command has chosen."""
    mean_field = setup.mean_field
    if not isinstance(mean_field, PlaneWaveKS):
        basis = mean_field.mol.basis if isinstance(mean_field.mol.basis, str) else "a Gaussian basis"
        return f"{getattr(mean_field, 'xc', 'Hartree-Fock')} in {basis}\n"
    settings = mean_field.settings
    rows = {"functional": settings.xc + (f" with {settings.disp}" if settings.disp else "")}
    for kind, (shell, u) in (settings.hubbard or {}).items():
        rows[f"Hubbard U {kind}"] = f"{u:g} Ha on {shell}, {settings.hubbard_projectors}"
    for kind, pseudo in settings.pseudopotentials(mean_field.structure).items():
        rows[f"pseudopotential {kind}"] = f"{pseudo.name} ({pseudo.kind}, {pseudo.charge:g} electrons)"
    rows["cutoffs"] = f"{settings.ecut:g} Ha for the orbitals, {settings.density_cutoff:g} for the density"
    rows["k-points"] = _kpoints(mean_field)
    if settings.smearing:
        note = _FERMI_DIRAC if setup.implies_fermi_dirac else ""
        rows["smearing"] = f"{settings.smearing_method}, {settings.smearing:g} Ha{note}"
    for option, label in (("ecut", "cutoffs"), ("kmesh", "k-points"), ("smearing", "smearing")):
        if option in setup.chosen:
            rows[label] += f" (chosen: --{option} sets it)"
    if setup.chosen and _may_miss_a_magnet(mean_field):
        rows["spin"] = "none, since the file has no initial moments: --starts 2 tries a magnet too"
    if not compiled.library():
        rows["transforms"] = "in NumPy, without the faster compiled kernel, which needs a C compiler to install"
    return "\n".join(labelled(rows)) + "\n"
