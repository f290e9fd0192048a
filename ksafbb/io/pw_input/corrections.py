"""pw.x's keywords for exact exchange, dispersion and the sawtooth potential."""

from ...core.dispersion_names import X3LYP_OF_PW_X
from ...xc.espresso_names import is_hybrid
from ..job import Job
from .namelist import Namelists

_DIVERGENCES = {
    **dict.fromkeys(("gygi-baldereschi", "gygi-bald", "g-b", "gb"), "gygi-baldereschi"),
    "vcut_spherical": "spherical",
    "none": "none",
}
_D3_VERSIONS = {3: "d3zero", 4: "d3bj", 5: "d3zerom", 6: "d3bjm"}
_HSE_SCREENING = 0.106  # 1/bohr: pw.x's, where libxc has 0.11


def read_dispersion(keywords: Namelists, job: Job) -> None:
    kind = keywords.choice("vdw_corr")
    if kind in ("", "none"):
        return
    if kind not in ("grimme-d3", "dft-d3", "d3"):
        job.refuse(f"{keywords.quote('vdw_corr')} (a dispersion correction other than D3)", ["disp"])
    elif version := _D3_VERSIONS.get(keywords.whole("dftd3_version", 3)):
        job.options["disp"] = version + "atm" * keywords.flag("dftd3_threebody", True)
    else:
        job.refuse(f"{keywords.quote('dftd3_version')} (a dispersion correction other than D3)", ["disp"])


def _plain(value: float) -> str:
    """PySCF would split a functional's name at the sign of an exponent."""
    return f"{value:.10f}".rstrip("0").rstrip(".")


def _read_mixing(keywords: Namelists, job: Job) -> None:
    """The functional is spelt out where its numbers are not libxc's."""
    xc, fraction, omega = (
        job.options.get("xc"),
        keywords.real("exx_fraction", -1),
        keywords.real("screening_parameter", -1),
    )
    share = 0.25 if fraction < 0 else fraction
    if omega >= 0 and (omega > 0) != (xc == "hse06"):
        job.refuse(f"{keywords.quote('screening_parameter')} with {xc} (HSE is screened, and no other is)", ["xc"])
    if fraction >= 0 and xc not in ("pbe0", "hse06"):
        job.refuse(f"{keywords.quote('exx_fraction')} with {xc} (only PBE0 and HSE can be changed)", ["xc"])
    elif share > 1:
        job.refuse(f"{keywords.quote('exx_fraction')} (a fraction is at most 1)", ["xc"])
    elif xc == "hse06":
        omega = omega if omega > 0 else _HSE_SCREENING
        job.options["xc"] = f"-{_plain(share)}*wpbeh+pbe+{_plain(share)}*sr_hf({_plain(omega)}),pbe"
    elif xc == "pbe0" and share != 0.25:
        job.options["xc"] = f"{_plain(share)}*hf+{_plain(1 - share)}*pbe,pbe"
    elif xc == "x3lyp":
        job.options["xc"] = X3LYP_OF_PW_X


def read_exchange(keywords: Namelists, job: Job) -> None:
    """As in pw.x, these count only for a hybrid, which the caller's xc may yet make it."""
    hybrid, treatment = is_hybrid(job.options.get("xc", "")), keywords.choice("exxdiv_treatment") or "gb"
    qmesh = [keywords.whole(f"nqx{axis}") for axis in (1, 2, 3)]
    if any(qmesh) or (hybrid and "kpoints" in job.options):
        default = job.options.get("kmesh", [1, 1, 1])
        job.options["qmesh"] = [count or usual for count, usual in zip(qmesh, default, strict=True)]
    if keywords.real("ecutfock") > 0:
        job.options["ecut_exchange"] = keywords.real("ecutfock") / 2
    if treatment in _DIVERGENCES and (hybrid or "exxdiv_treatment" in keywords):
        job.options["exxdiv"] = _DIVERGENCES[treatment]
    if "x_gamma_extrapolation" in keywords or (hybrid and treatment == "none"):
        job.options["gamma_extrapolation"] = keywords.flag("x_gamma_extrapolation", True)
    if hybrid:
        _read_mixing(keywords, job)
    if hybrid and treatment not in _DIVERGENCES:
        job.refuse(f"{keywords.quote('exxdiv_treatment')} (a treatment of exact exchange)", ["exxdiv", "xc"])
    if hybrid and keywords.real("yukawa"):
        job.refuse(f"{keywords.quote('yukawa')} (a screening of exact exchange)", ["xc"])


def read_sawtooth(keywords: Namelists, job: Job) -> None:
    field, corrects = keywords.real("eamp"), keywords.flag("dipfield")
    if not keywords.flag("tefield"):
        if corrects:
            job.warn("dipfield counts only with tefield, as in pw.x: no dipole is corrected", ["dipole"])
    elif field or corrects:
        axis, start, width = keywords.whole("edir", 1), keywords.real("emaxpos", 0.5), keywords.real("eopreg", 0.1)
        if axis in (1, 2, 3) and 0 < width < 1:
            job.options["sawtooth"] = [axis - 1, start, width, field, corrects]
        else:
            job.refuse(f"a sawtooth with edir={axis} and eopreg={width:g} (edir is 1, 2 or 3, and eopreg below 1)")
