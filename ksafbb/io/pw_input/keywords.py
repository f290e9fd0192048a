"""What becomes of each keyword of pw.x 6.7 and 7.x.

To support a refused keyword, move it and its parameters to `READ`, and set its option in options.py.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..text.words import number
from .namelist import Namelists

Test = Callable[[Namelists, str], object]

READ = """
    calculation pseudo_dir tprnfor tstress
    ibrav celldm a b c cosab cosac cosbc nat ntyp space_group uniqueb origin_choice rhombohedral
    ecutwfc ecutrho nr1 nr2 nr3 input_dft occupations smearing degauss nbnd tot_charge
    nspin tot_magnetization starting_magnetization assume_isolated nosym nosym_evc conv_thr
    exx_fraction screening_parameter exxdiv_treatment x_gamma_extrapolation ecutfock ecutvcut yukawa nqx1 nqx2 nqx3
    lda_plus_u lda_plus_u_kind u_projection_type hubbard_u vdw_corr dftd3_version dftd3_threebody
    tefield dipfield edir emaxpos eopreg eamp
    outdir prefix disk_io nstep etot_conv_thr forc_conv_thr cell_dynamics press press_conv_thr cell_dofree
    point_label_type
"""

# These steer pw.x's own algorithm, its output, or the way in which the ions move.
SKIPPED = """
    title verbosity restart_mode wf_collect iprint isave ndr ndw dt wfcdir lkpoint_dir max_seconds
    ekin_conv_thr memory saverho refg max_xml_steps
    input_xml_schema_file vdw_table_name symmetry_with_labels use_spinflip lecrpa

    nr1s nr2s nr3s nr1b nr2b nr3b noinv no_t_rev force_symmorphic use_all_frac starting_charge la2f spline_ps report
    ref_alat ace localization_thr scdm scdmden scdmgrd nscdm n_proj gau_parameter

    electron_maxstep exx_maxstep scf_must_converge adaptive_thr conv_thr_init conv_thr_multi mixing_mode mixing_beta
    mixing_ndim mixing_fixed_ns diagonalization diago_thr_init diago_cg_maxiter diago_ppcg_maxiter diago_david_ndim
    diago_rmm_ndim diago_rmm_conv diago_gs_nblock diago_full_acc startingpot startingwfc tqr tq_smoothing
    tbeta_smoothing real_space simple_magn_mix

    ion_positions ion_velocities ion_dynamics pot_extrapolation wfc_extrapolation remove_rigid_rot ion_temperature tempw
    tolp delta_t nraise refold_pos upscale bfgs_ndim tgdiis_step trust_radius_max trust_radius_min trust_radius_ini w_1
    w_2 fire_alpha_init fire_falpha fire_nmin fire_f_inc fire_f_dec fire_dtmax fnosep nhpcl nhptyp nhgrp fnhscl ndega
    wmass cell_factor
"""


def _nonzero(keywords: Namelists, name: str) -> bool:
    return any(keywords.array(name, number).values())


def _not_none(keywords: Namelists, name: str) -> bool:
    return keywords.choice(name) not in ("", "none")


def _step_is_on(keywords: Namelists, name: str) -> bool:
    return bool(keywords.real("qcutz") and keywords.real(name))


class Lacking(NamedTuple):
    """Physics that is refused while one of its switches is on. Its parameters count only then."""

    what: str
    switches: dict[str, Test]
    parameters: str = ""
    needs_u: bool = False  # whether it counts only with lda_plus_u or the HUBBARD card


_ON = Namelists.flag
LACKING = [
    Lacking("noncollinear spin", {"noncolin": _ON}, "angle1 angle2 lforcet"),
    Lacking("spin-orbit coupling", {"lspinorb": _ON}, "starting_spin_angle"),
    Lacking(
        "DFT+U beyond Dudarev's single U",
        dict.fromkeys(
            "hubbard_j0 hubbard_j hubbard_v hubbard_u_back hubbard_alpha hubbard_alpha_back hubbard_beta".split(),  # noqa: SIM905
            _nonzero,
        )
        | {"hubbard_parameters": lambda k, name: k.choice(name) == "file", "hub_pot_fix": _ON, "orbital_resolved": _ON},
        "hubbard_occ starting_ns_eigenvalue reserv reserv_back backall lback l1back",
        needs_u=True,
    ),
    Lacking("dynamical mean-field theory", {"dmft": _ON}, "dmft_prefix"),
    Lacking(
        "a dispersion correction other than D3",
        {"london": _ON, "xdm": _ON, "ts_vdw": _ON, "mbd_vdw": _ON},
        "london_s6 london_c6 london_rvdw london_rcut ts_vdw_econv_thr ts_vdw_isolated xdm_a1 xdm_a2",
    ),
    Lacking("a finite field", {"lelfield": _ON}, "nberrycyc efield efield_cart efield_phase"),
    Lacking("the Berry phase", {"lberry": _ON}, "gdir nppstr"),
    Lacking("orbital magnetisation", {"lorbm": _ON}),
    Lacking("a charged plate", {"gate": _ON, "monopole": _ON}, "zgate zmon relaxz block block_1 block_2 block_height"),
    Lacking("constrained magnetisation", {"constrained_magnetization": _not_none}, "fixed_magnetization lambda"),
    Lacking("a magnetic field", {"b_field": _nonzero}),
    Lacking("a modified kinetic energy", {"ecfixed": _step_is_on, "qcutz": _nonzero}, "q2sigma"),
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
    Lacking("the screening medium", {}, "esm_bc esm_w esm_efield esm_nfit esm_a esm_zb esm_debug esm_debug_gpmax"),
    Lacking(
        "an obsolete count of electrons, now tot_charge and tot_magnetization",
        dict.fromkeys(("nelec", "nelup", "neldw", "multiplicity"), _nonzero),
    ),
    Lacking("an obsolete name of the functional, now input_dft", {"xc_type": _not_none}),
]
LACKING_CARDS = {"ATOMIC_FORCES": "external forces", "TOTAL_CHARGE": "give tot_charge"}

GROUPS = ("control", "system", "electrons", "ions", "cell", "fcp", "rism")
KNOWN = {
    *(READ + SKIPPED).split(),
    *(name for lacking in LACKING for name in (*lacking.switches, *lacking.parameters.split())),
}
