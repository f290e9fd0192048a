"""Lists what becomes of each keyword of pw.x 6.7 to 7.5: it is read, skipped for a stated reason, or refused.

To support a refused keyword, give it a field in variables.py, take it out of `LACKING`, and set its option.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import NamedTuple

from . import variables
from .fortran import is_real, logical, real
from .namelist import Index, Namelists

Test = Callable[[Namelists, str], object]

CELL_KEYWORDS = ("ibrav", "celldm", "a", "b", "c", "cosab", "cosac", "cosbc")
SPACE_GROUP_KEYWORDS = ("space_group", "uniqueb", "origin_choice", "rhombohedral")
READ = {
    *("nat", "ntyp", "fnosep", *CELL_KEYWORDS, *SPACE_GROUP_KEYWORDS),
    *("constrained_magnetization", "lambda", "fixed_magnetization"),
    *(variable.name for group in variables.GROUPS.values() for variable in fields(group)),
}

# None of these changes pw.x's converged result. Each key says why.
SKIPPED = {
    "they choose what pw.x prints or stores, and where": """
        iprint report wfcdir max_xml_steps la2f memory input_xml_schema_file""",
    "they steer the way to self-consistency, and conv_thr alone says where it ends": """
        exx_maxstep adaptive_thr conv_thr_init conv_thr_multi mixing_mode mixing_beta
        mixing_ndim simple_magn_mix starting_charge diagonalization diago_thr_init diago_cg_maxiter
        diago_ppcg_maxiter diago_david_ndim diago_rmm_ndim diago_rmm_conv diago_gs_nblock ace n_proj
        starting_spin_angle""",
    "they choose which symmetries save work, and the k-points' stars stay the same": """
        no_t_rev symmetry_with_labels use_spinflip""",
    "they change the size of an FFT mesh, which holds the same plane waves": """
        use_all_frac nr1s nr2s nr3s""",
    "they size or interpolate pw.x's tables of the pseudopotentials": "cell_factor spline_ps",
    "they choose the guess at the next geometry, which is always extrapolated": "pot_extrapolation wfc_extrapolation",
    "they steer the way to the relaxed structure, and the thresholds say where it ends": """
        upscale bfgs_ndim tgdiis_step trust_radius_max trust_radius_min
        trust_radius_ini w_1 w_2 fire_alpha_init fire_falpha fire_nmin fire_f_inc fire_f_dec fire_dtmax wmass
        treinit_gvecs""",
    "they belong to kinds of dynamics that are refused": "nhgrp fnhscl cell_temperature temph fnoseh",
    "they are parameters of what is refused or warned of by name": """
        ecutvcut gau_parameter vdw_table_name scdm scdmden scdmgrd nscdm""",
    "they are obsolete or belong to cp.x, and pw.x does not use them": """
        wf_collect lkpoint_dir isave ndr ndw ekin_conv_thr saverho refg nr1b nr2b nr3b ref_alat cell_parameters""",
}

# The extent of each index of an array. None is the number of species, and 0 is a bound that is not checked.
_BY_SPECIES = """
    starting_magnetization starting_charge angle1 angle2 hubbard_u hubbard_u_back hubbard_j0 hubbard_alpha
    hubbard_alpha_back hubbard_beta reserv reserv_back backall lback l1back london_c6 london_rvdw solute_lj
    solute_epsilon solute_sigma nhgrp fnhscl"""
SHAPES: dict[str, tuple[int | None, ...]] = {
    **dict.fromkeys(_BY_SPECIES.split(), (None,)),
    **dict.fromkeys(("b_field", "fixed_magnetization", "efield_cart"), (3,)),
    "celldm": (6,),
    "hubbard_j": (3, None),
    "hubbard_occ": (None, 3),
    "hubbard_v": (0, 0, 4),
    "starting_ns_eigenvalue": (0, 4, None),
}


def check_indices(keywords: Namelists) -> None:
    """Raise a ValueError for an index that lies outside its array, whatever the number of species is."""
    for name, entries in keywords.values.items():
        shape = SHAPES.get(name, ())
        for index, value in entries.items() if shape else ():
            is_beyond = any(extent and place > extent for place, extent in zip(index, shape, strict=False))
            if min(index) < 1 or len(index) > len(shape) or (is_beyond and len(index) == len(shape)):
                extents = ", ".join("1:ntyp" if extent is None else f"1:{extent or ''}" for extent in shape)
                raise ValueError(f"line {value.line}: {keywords.quote(name, index)} lies outside {name}({extents})")


def beyond_species(keywords: Namelists, count: int) -> Iterator[tuple[str, Index]]:
    """Yield the first entry of each array that is for a species beyond `count`, and is neither zero nor false."""
    for name, entries in keywords.values.items():
        for index, value in entries.items() if name in SHAPES else ():
            is_beyond = any(
                extent is None and place > count for place, extent in zip(index, SHAPES[name], strict=False)
            )
            if is_beyond and (real(value.text) if is_real(value.text) else value.quoted or logical(value.text)):
                yield name, index
                break


def _nonzero(keywords: Namelists, name: str) -> bool:
    return any(keywords.array(name, real).values())


def _not_none(keywords: Namelists, name: str) -> bool:
    return keywords.choice(name) not in ("", "none")


def _step_is_on(keywords: Namelists, name: str) -> bool:
    return bool(keywords.real("qcutz") and keywords.real(name))


class Lacking(NamedTuple):
    """Names physics that is refused while one of its switches is on. Its parameters count only then."""

    what: str
    switches: dict[str, Test]
    parameters: str = ""
    needs_u: bool = False  # whether it counts only with lda_plus_u or the HUBBARD card


_ON = Namelists.flag
LACKING = [
    Lacking("DFT+U in Liechtenstein's form, with a J", {"hubbard_j": _nonzero}, "hubbard_occ", needs_u=True),
    Lacking(
        "DFT+U on a second shell or on single orbitals",
        {"hubbard_u_back": _nonzero, "hubbard_alpha_back": _nonzero, "orbital_resolved": _ON},
        "reserv reserv_back backall lback l1back",
        needs_u=True,
    ),
    Lacking("a fixed Hubbard potential", {"hub_pot_fix": _ON}, needs_u=True),
    Lacking(
        "V from a file: give it in the card HUBBARD",
        {"hubbard_parameters": lambda k, name: k.choice(name) == "file"},
        needs_u=True,
    ),
    Lacking("dynamical mean-field theory", {"dmft": _ON}, "dmft_prefix"),
    Lacking(
        "a dispersion correction other than D2 and D3",
        {"xdm": _ON, "ts_vdw": _ON, "mbd_vdw": _ON},
        "ts_vdw_econv_thr ts_vdw_isolated xdm_a1 xdm_a2",
    ),
    Lacking("a finite field", {"lelfield": _ON}, "nberrycyc efield efield_cart efield_phase"),
    Lacking("the Berry phase", {"lberry": _ON}, "gdir nppstr"),
    Lacking("orbital magnetisation", {"lorbm": _ON}),
    Lacking("a charged plate", {"gate": _ON, "monopole": _ON}, "zgate zmon relaxz block block_1 block_2 block_height"),
    Lacking("a magnetic field", {"b_field": _nonzero}),
    Lacking("a modified kinetic energy", {"ecfixed": _step_is_on, "qcutz": _nonzero}, "q2sigma"),
    Lacking("smoothed pseudopotentials", {"tq_smoothing": _ON, "tbeta_smoothing": _ON}),
    Lacking("the ground state for an RPA correlation energy", {"lecrpa": _ON}),
    Lacking("occupations by atomic orbital", {"one_atom_occupations": _ON}),
    Lacking("two chemical potentials", {"twochem": _ON}, "nbnd_cond degauss_cond nelec_cond"),
    Lacking("a self-interaction correction", {"sic_gamma": _nonzero, "sic": _not_none}, "pol_type sic_energy"),
    Lacking("a scissor shift", {"sci_vb": _nonzero, "sci_cb": _nonzero}),
    Lacking("BEEF's ensemble", {"ensemble_energies": _ON}),
    Lacking("external force fields", {"nextffield": _nonzero}),
    Lacking("QM/MM", {"tqmmm": _ON}),
    Lacking(
        "a fixed potential",
        {"lfcp": _ON, "lfcpopt": _ON, "lfcpdyn": _ON, "lgcscf": _ON},
        """fcp_mu fcp_dynamics fcp_conv_thr fcp_ndiis fcp_rdiis fcp_mass fcp_velocity fcp_temperature fcp_tempw fcp_tolp
        fcp_delta_t fcp_nraise freeze_all_atoms fcp_relax fcp_relax_step fcp_relax_crit fcp_mdiis_size fcp_mdiis_step
        gcscf_mu gcscf_conv_thr gcscf_beta gcscf_gk gcscf_gh gcscf_ignore_mun""",
    ),
    Lacking(
        "a solvent",
        {"trism": _ON},
        """nsolv closure tempv ecutsolv solute_lj solute_epsilon solute_sigma starting1d starting3d smear1d smear3d
        rism1d_maxstep rism3d_maxstep rism1d_conv_thr rism3d_conv_thr mdiis1d_size mdiis3d_size mdiis1d_step
        mdiis3d_step rism1d_bond_width rism1d_dielectric rism1d_molesize rism1d_nproc rism3d_conv_level
        rism3d_planar_average laue_nfit laue_expand_right laue_expand_left laue_starting_right laue_starting_left
        laue_buffer_right laue_buffer_left laue_both_hands laue_wall laue_wall_z laue_wall_rho laue_wall_epsilon
        laue_wall_sigma laue_wall_lj6""",
    ),
    Lacking("the screening medium", {}, "esm_w esm_efield esm_nfit esm_a esm_zb esm_debug esm_debug_gpmax"),
    Lacking(
        "an obsolete count of electrons, now tot_charge and tot_magnetization",
        dict.fromkeys(("nelec", "nelup", "neldw", "multiplicity"), _nonzero),
    ),
    Lacking("an obsolete name of the functional, now input_dft", {"xc_type": _not_none}),
]
LACKING_CARDS = {"ATOMIC_FORCES": "external forces", "TOTAL_CHARGE": "give tot_charge"}

KNOWN = {
    *READ,
    *(name for names in SKIPPED.values() for name in names.split()),
    *(name for lacking in LACKING for name in (*lacking.switches, *lacking.parameters.split())),
}
