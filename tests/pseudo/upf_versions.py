"""The tests' UPF files as text, and rewritten in version 1."""

import gzip

import numpy as np
from systems import PSEUDOS

from ksafbb.pseudo import markup
from ksafbb.pseudo.upf_file import interpret


def text_of(name):
    return gzip.decompress((PSEUDOS / f"{name}.upf.gz").read_bytes()).decode()


def _columns(values):
    return "".join(f"{value:19.11E}" + "\n" * (i % 4 == 3) for i, value in enumerate(values)).rstrip("\n") + "\n"


def _section(name, *parts):
    return f"<{name}>\n{''.join(parts)}</{name}>\n"


def _augmentation(upf, terms, inner=0.4):
    """For s projectors. With `terms`, the function within `inner` is wiped, and only its series can restore it."""
    parts, within = [f"{terms} nqf\n", _section("PP_RINNER", f"1 {inner}\n") * bool(terms)], upf.r < inner * bool(terms)
    for (first, second, _), charge in upf.augmentation.items():
        parts += [f"{first + 1} {second + 1} 0 i j (l(j))\n0.0 Q_int\n", _columns(np.where(within, 0.0, charge))]
        if terms:
            series = np.polynomial.polynomial.polyfit(upf.r[within] ** 2, (charge / upf.r**2)[within], terms - 1)
            parts.append(_section("PP_QFCOEF", _columns(series)))
    return _section("PP_QIJ", *parts)


def in_version_1(name, terms=0):
    upf = interpret(markup.parse(text_of(name)))
    header = [
        "0 Version Number",
        f"{upf.element} Element",
        "US Ultrasoft" if upf.augmentation else "NC Norm - Conserving",
        f"{'F' if upf.core is None else 'T'} Nonlinear Core Correction",
        " SLA  PW   PBX  PBC    PBE  Exchange-Correlation functional",
        f"{upf.charge} Z valence\n0.0 Total energy\n{upf.cutoffs[0]} {upf.cutoffs[1]} Suggested cutoff for wfc and rho",
        f"{max(shell.l for shell in upf.projectors)} Max angular momentum component\n{len(upf.r)} Number of points",
        f"{len(upf.orbitals)} {len(upf.projectors)} Number of Wavefunctions, Number of Projectors\n",
    ]
    betas = [
        _section(
            "PP_BETA", f"{i} {shell.l} Beta L\n{upf.reach}\n", _columns(shell.values[: upf.reach]), "2.1 2.1\n3S\n"
        )
        for i, shell in enumerate(upf.projectors, 1)
    ]
    entries = [f"{i + 1} {j + 1} {value}\n" for (i, j), value in np.ndenumerate(upf.coupling) if value and i <= j]
    coupling = _section("PP_DIJ", f"{len(entries)} Number of nonzero Dij\n", *entries)
    js = [f"1X 1 {s.l} {s.j} 1.0\n" for s in upf.orbitals] + [f"{s.l} {s.j}\n" for s in upf.projectors]
    return "".join(
        [
            _section("PP_INFO", "made by <someone> & others\n"),
            _section("PP_HEADER", "\n".join(header)),
            _section("PP_MESH", _section("PP_R", _columns(upf.r)), _section("PP_RAB", _columns(upf.spacings))),
            "" if upf.core is None else _section("PP_NLCC", _columns(upf.core)),
            _section("PP_LOCAL", _columns(upf.local)),
            _section("PP_NONLOCAL", *betas, coupling, _augmentation(upf, terms) if upf.augmentation else ""),
            _section("PP_PSWFC", *(f"1X {s.l} 1.0 Wavefunction\n" + _columns(s.values) for s in upf.orbitals)),
            _section("PP_RHOATOM", _columns(upf.density)),
            _section("PP_ADDINFO", *js) if upf.projectors[0].j else "",
        ]
    )
