"""Translates pw.x's keywords for exact exchange, dispersion and the sawtooth potential."""

from typing import Any

from ...core import d2_parameters
from ...core.dispersion_names import X3LYP_OF_PW_X
from ...xc.espresso_names import is_hybrid
from ..job import Job
from .record import PwInput

DIVERGENCES = {
    **dict.fromkeys(("gygi-baldereschi", "gygi-bald", "g-b", "gb"), "gygi-baldereschi"),
    "vcut_spherical": "spherical",
    "none": "none",
}
D3_VERSIONS = {3: "d3zero", 4: "d3bj", 5: "d3zerom", 6: "d3bjm"}
_D3_NAMES = ("grimme-d3", "dft-d3", "d3")
_HSE_SCREENING = 0.106  # 1/bohr: pw.x's, where libxc has 0.11


def _is_d2(pw: PwInput) -> bool:
    """Tell whether the input asks for D2. As in pw.x, the older `london` wins over vdw_corr."""
    return pw.system.london or pw.system.vdw_corr in ("grimme-d2", "dft-d")


def d2_by_label(pw: PwInput) -> dict[str, dict[str, float]]:
    """Return the c6 and the radii that the input states for D2, in atomic units and by the species' labels."""
    if not _is_d2(pw):
        return {}
    c6, radii, numbered = pw.system.london_c6, pw.system.london_rvdw, list(enumerate(pw.species, 1))
    return {
        "c6": {one.label: c6[index] / 2 for index, one in numbered if c6.get(index, -1) >= 0},
        "radius": {one.label: radii[index] for index, one in numbered if radii.get(index, 0) > 0},
    }


def _translate_d2(pw: PwInput, by_label: bool, job: Job) -> None:
    """Set D2 and its parameters. pw.x's s6 does not depend on the functional, so it is always stated."""
    parameters: dict[str, Any] = {"s6": pw.system.london_s6}
    if pw.system.london_rcut != d2_parameters.CUTOFF:
        parameters["cutoff"] = pw.system.london_rcut
    for name, values in d2_by_label(pw).items():
        # The key Fe covers all iron, so the other species of iron then need the usual value.
        changed = {one.symbol for one in pw.present_species if one.label in values}
        usual = d2_parameters.BY_ELEMENT[name]
        if changed:
            parameters[name] = {
                one.key if by_label else one.symbol: values.get(one.label, usual.get(one.symbol))
                for one in pw.present_species
                if one.symbol in changed
            }
    try:
        job.options |= {"disp": "d2", "disp_parameters": d2_parameters.check("D2's london keywords", parameters)}
    except ValueError as error:
        job.refuse(f"london ({error})", ["disp"])


def translate_dispersion(pw: PwInput, by_label: bool, job: Job) -> None:
    system, quote = pw.system, pw.keywords.quote
    if _is_d2(pw):
        _translate_d2(pw, by_label, job)
    elif system.vdw_corr == "none":
        return
    elif system.vdw_corr not in _D3_NAMES:
        job.refuse(f"{quote('vdw_corr')} (a dispersion correction other than D2 and D3)", ["disp"])
    elif version := D3_VERSIONS.get(system.dftd3_version):
        job.options["disp"] = version + "atm" * system.dftd3_threebody
    else:
        job.refuse(f"{quote('dftd3_version')} (a version of D3 other than 3 to 6)", ["disp"])


def _plain(value: float) -> str:
    """Write a number with no exponent, at whose sign PySCF would split a functional's name."""
    return f"{value:.10f}".rstrip("0").rstrip(".")


def _translate_mixing(pw: PwInput, job: Job) -> None:
    """Spell the hybrid out where its fraction of exact exchange or its screening is not libxc's."""
    xc, quote = job.options.get("xc"), pw.keywords.quote
    fraction, omega = pw.system.exx_fraction, pw.system.screening_parameter
    share = 0.25 if fraction < 0 else fraction
    if omega >= 0 and (omega > 0) != (xc == "hse06"):
        job.refuse(f"{quote('screening_parameter')} with {xc} (HSE is screened, and no other is)", ["xc"])
    if fraction >= 0 and xc not in ("pbe0", "hse06"):
        job.refuse(f"{quote('exx_fraction')} with {xc} (only PBE0 and HSE can be changed)", ["xc"])
    elif share > 1:
        job.refuse(f"{quote('exx_fraction')} (a fraction is at most 1)", ["xc"])
    elif xc == "hse06":
        omega = omega if omega > 0 else _HSE_SCREENING
        job.options["xc"] = f"-{_plain(share)}*wpbeh+pbe+{_plain(share)}*sr_hf({_plain(omega)}),pbe"
    elif xc == "pbe0" and share != 0.25:
        job.options["xc"] = f"{_plain(share)}*hf+{_plain(1 - share)}*pbe,pbe"
    elif xc == "x3lyp":
        job.options["xc"] = X3LYP_OF_PW_X


def translate_exchange(pw: PwInput, job: Job) -> None:
    """Set the options of exact exchange. They count only for a hybrid, which the caller's xc may yet make the job."""
    system, quote = pw.system, pw.keywords.quote
    hybrid, treatment = is_hybrid(job.options.get("xc", "")), system.exxdiv_treatment or "gb"
    qmesh = [system.nqx1, system.nqx2, system.nqx3]
    if any(qmesh) or (hybrid and "kpoints" in job.options and not pw.is_spectrum):
        default = pw.kpoints.mesh or (1, 1, 1)
        job.options["qmesh"] = [count or usual for count, usual in zip(qmesh, default, strict=True)]
    if system.ecutfock > 0 and any(one.is_augmented for one in pw.present_species):
        if hybrid and system.ecutfock != 4 * system.ecutwfc:
            remark = f"{quote('ecutfock')} has no effect with ultrasoft or PAW files, as in pw.x: ecut_exchange has"
            job.warn(remark, ["xc", "ecut_exchange"])
    elif system.ecutfock > 0:
        job.options["ecut_exchange"] = system.ecutfock / 2
    if treatment in DIVERGENCES and ((hybrid and not pw.is_spectrum) or system.exxdiv_treatment):
        job.options["exxdiv"] = DIVERGENCES[treatment]
    if system.x_gamma_extrapolation is not None or (hybrid and treatment == "none"):
        job.options["gamma_extrapolation"] = system.x_gamma_extrapolation is not False
    if not hybrid:
        return
    _translate_mixing(pw, job)
    if treatment not in DIVERGENCES:
        job.refuse(f"{quote('exxdiv_treatment')} (a treatment of exact exchange)", ["exxdiv", "xc"])
    if system.yukawa:
        job.refuse(f"{quote('yukawa')} (a screening of exact exchange)", ["xc"])
    if system.localization_thr > 0:
        job.warn(
            f"{quote('localization_thr')} makes pw.x drop pairs of orbitals: all count here, so the energies differ"
        )


def translate_sawtooth(pw: PwInput, job: Job) -> None:
    system, corrects = pw.system, pw.control.dipfield
    if not pw.control.tefield:
        if corrects:
            job.warn("dipfield counts only with tefield, as in pw.x: no dipole is corrected", ["dipole"])
    elif system.eamp or corrects:
        axis, width = system.edir, system.eopreg
        if axis in (1, 2, 3) and 0 < width < 1:
            job.options["sawtooth"] = [axis - 1, system.emaxpos, width, system.eamp, corrects]
        else:
            job.refuse(f"a sawtooth with edir={axis} and eopreg={width:g} (edir is 1, 2 or 3, and eopreg below 1)")
