import math
import random
import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from scipy.special import lpmv, spherical_jn
from systems import silicon, silicon_carbide, upf_files
from upf_versions import in_version_1, text_of

import ksafbb
from ksafbb.core.harmonics import solid_harmonics
from ksafbb.pseudo import markup, radial, upf
from ksafbb.pseudo.atom import PseudoAtom
from ksafbb.pseudo.description import AtomicShell
from ksafbb.pseudo.folder import upf_files as upf_files_in
from ksafbb.pseudo.radial import Tabulated, scaled_bessels, simpson_weights

SQUARES = np.array([0.0, 0.3, 4.0, 31.0])


def fingerprint(text, encoding="utf-8"):
    pseudo = upf.from_bytes("x.upf", text.encode(encoding))
    radials = [pseudo.short_range, pseudo.projectors, pseudo.core, pseudo.density, pseudo.orbitals]
    radials += [pseudo.augmentation and pseudo.augmentation.radials]
    return np.concatenate(
        [pseudo.coupling, pseudo.suggested_cutoffs, *(part(SQUARES) for part in radials if part)], axis=None
    )


@pytest.mark.parametrize(("name", "index"), [("f", 2), ("4f", 2), ("5f", None), ("s", 1), ("5s", 0), ("5p", 4)])
def test_a_shell_is_the_one_that_pw_x_takes(name, index):
    """AtomPAW lists an empty partial wave without a number after each bound one."""
    shells = [("5s", 2), ("6s", 2), ("4f", 1), ("f", 0), ("p", 6), ("p", 0)]
    assert PseudoAtom(None, None, tuple(AtomicShell(*shell) for shell in shells)).find(name) == index


def test_tables_match_the_transform_of_a_gaussian():
    r, ls, q = np.exp(np.arange(-8, 2.5, 0.01)), range(7), np.array([0, 0.013, 0.5, 2.2, 6.7])
    table = Tabulated(ls, r, simpson_weights(0.01 * r), np.array([r ** (l + 2) * np.exp(-(r**2)) for l in ls]))
    exact = np.array([math.sqrt(math.pi) / 2 ** (l + 2) * np.exp(-(q**2) / 4) for l in ls])
    assert table(q**2) == pytest.approx(exact, abs=1e-9)
    assert table.slopes(q**2)[:, 1:] == pytest.approx(-exact[:, 1:] / 4, abs=1e-6)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("largest", [0.5, 40.0])
def test_a_table_holds_the_quadrature_of_a_function_that_reaches_the_edge_of_its_mesh(largest, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(radial, "library", lambda: None)
    r, q = np.linspace(0, 10, 301), 0.04 * np.linspace(1, largest / 0.04, 9).round()  # among the table's knots
    functions, weights = np.random.default_rng(0).standard_normal((3, len(r))), np.full(len(r), r[1] - r[0])
    exact = np.array([weights * functions[l] @ spherical_jn(l, np.outer(r, q)) for l in range(3)])
    assert Tabulated(range(3), r, weights, functions)(q**2) * q ** np.c_[:3] == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("compiled", [True, False])
def test_numbers_are_read_to_the_last_bit_and_other_words_are_refused(compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(markup, "library", lambda: None)
    values = np.random.default_rng(0).standard_normal(200) * np.logspace(-320, 20, 200)
    assert markup.numbers("\r\n\t".join(f"{x:.17E}" for x in values), "here").tolist() == values.tolist()
    for text, expected in {"": [], "1 2 3": [1, 2, 3], " .5 +2.": [0.5, 2], "1.0-2.0 1.0-100": [1, -2, 1e-100]}.items():
        assert markup.numbers(text, "here").tolist() == expected
    for text in ("0x10", "1 e5", "1e", "1.2.3", "1\0 2", "nan", "1e999"):
        with pytest.raises(ValueError, match="here holds"):
            markup.numbers(text, "here")


def test_bessel_functions_and_harmonics_match_scipys():
    x = np.geomspace(1e-3, 300, 200)
    for l, values in enumerate(scaled_bessels(6, x)):
        assert values * x**l == pytest.approx(spherical_jn(l, x), rel=1e-8, abs=1e-14)
    polar, azimuth = 0.7, 2.1
    direction = np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    for l in range(7):
        for m in range(-l, l + 1):
            norm = (2 if m else 1) * (2 * l + 1) / (4 * np.pi) * math.factorial(l - abs(m)) / math.factorial(l + abs(m))
            value = norm**0.5 * (-1) ** m * lpmv(abs(m), l, np.cos(polar)) * np.exp(1j * abs(m) * azimuth) * 2**l
            assert solid_harmonics(6, 2 * direction[None])[l * l + l + m, 0] == pytest.approx(
                value.imag if m < 0 else value.real
            )


@pytest.mark.parametrize(("name", "terms"), [("si_nc", 0), ("h_us", 0), ("h_us", 8)])
def test_version_1_reads_like_version_2(name, terms):
    assert fingerprint(in_version_1(name, terms)) == pytest.approx(fingerprint(text_of(name)), abs=1e-8)


@pytest.mark.parametrize(
    ("edit", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-8-sig"),
        (lambda text: text.replace("\n", "\r"), "utf-16"),
        (lambda text: text.replace("<PP_INFO>", "<PP_INFO> é & <b"), "latin-1"),
        (lambda text: re.sub(r"(\d)E([-+]\d)", r"\1D\2", text), "ascii"),
        (lambda text: re.sub(r"(\d)E([-+])0?(\d\d)\b", r"\1\g<2>0\3", text), "ascii"),
        (lambda text: text.replace('"true"', '".TRUE."').replace('"false"', "'F'"), "ascii"),
        (lambda text: text.replace("PP_", "pp_").replace("UPF", "upf"), "ascii"),
        (lambda text: text.rstrip().removesuffix(">"), "ascii"),
    ],
)
def test_a_file_as_people_save_it(edit, encoding):
    text = text_of("h_paw")
    assert edit(text) != text and np.array_equal(fingerprint(edit(text), encoding), fingerprint(text))


def without(section):
    return lambda text: re.sub(rf"(?s)<{section}\b.*</{section}>", "", text)


@pytest.mark.parametrize(
    ("name", "edit", "cause"),
    [
        ("si_nc", lambda text: text[: len(text) // 2], "truncated"),
        ("si_nc", lambda text: "", "empty"),
        ("si_nc", lambda text: "<html>404</html>", "no UPF file"),
        ("si_nc", lambda text: re.sub(r"(<PP_LOCAL[^>]*>\s*)\S+", r"\1NaN", text), "PP_LOCAL holds NaN"),
        ("si_nc", lambda text: re.sub(r"(<PP_LOCAL[^>]*>\s*)\S+", r"\1****", text), "PP_LOCAL holds .*no number"),
        ("si_nc", lambda text: re.sub(r"(<PP_LOCAL[^>]*>\s*)\S+", r"\1", text), r"PP_LOCAL holds \d+ numbers"),
        ("si_nc", lambda text: re.sub(r"(<PP_LOCAL[^>]*>\s*)\S+", r"\1 1 2", text), r"PP_LOCAL holds \d+ numbers"),
        ("si_nc", lambda text: re.sub(r'z_valence="[^"]*"', 'z_valence="6"', text), "does not fall off"),
        ("si_nc", lambda text: re.sub(r'pseudo_type="[^"]*"', 'pseudo_type="new"', text), "pseudo_type"),
        ("si_nc", lambda text: re.sub(r'functional="[^"]*"', 'functional="VDW-DF-CX0"', text), "(?i)vdw-df-cx0"),
        ("si_nc", without("PP_NLCC"), "PP_NLCC is missing"),
        ("al_nc", str, "for the element Al, not Si"),
        ("c_paw", without("PP_AUGMENTATION"), "for C: .*PP_AUGMENTATION is missing"),
        ("c_paw", without("PP_FULL_WFC"), "for C: .*PP_FULL_WFC is missing"),
        (
            "c_paw",
            lambda text: re.sub(r"(<PP_QIJL.1.1.0[^>]*>)([^<]*)", lambda m: m[1] + " -50" * len(m[2].split()), text),
            "C's .* not positive definite",
        ),
    ],
)
def test_a_bad_file_is_named_with_the_cause(name, edit, cause, tmp_path):
    (path := tmp_path / "bad.upf").write_text(edit(text_of(name)))
    with pytest.raises(ValueError, match=cause) as caught:
        ksafbb.solve(silicon_carbide(), ecut=5, pseudo={"C" if name == "c_paw" else "Si": path})
    assert "bad.upf" in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize("text", [text_of("h_paw"), text_of("si_so"), in_version_1("h_us", 8)], ids=["paw", "so", "v1"])
def test_fuzzing_gives_a_result_or_a_value_error(text):
    generator, refused = random.Random(0), 0
    marks = [match.span() for match in re.finditer(r'"[^"\n]*"|</?PP_\S+|(?m:^ *\d+ .{0,30}[a-zA-Z]{2}.*$)', text)]
    words = [
        '"-1"',
        '"0"',
        '"1e99"',
        '"999999999"',
        '""',
        '"T"',
        '"3"',
        "",
        "<",
        "<PP_R>",
        "</PP_MESH>",
        "7 7",
        "-3",
        "<!--",
    ]
    tracemalloc.start()
    for _ in range(120):
        start, end = generator.choice(marks)
        end += generator.choice([0, 0, 0, 50, 5000])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                assert np.isfinite(fingerprint(text[:start] + generator.choice(words) + text[end:])).all()
        except ValueError:
            refused += 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 20 < refused < 120 and peak < 100e6


def test_a_paw_file_may_leave_out_the_functions_of_null_multipoles():
    text = text_of("c_paw")
    moments = re.search(r"<PP_MULTIPOLES[^>]*>([^<]*)", text)[1]
    nulled = np.array(moments.split(), float).reshape(3, 4, 4)
    nulled[2, 2, 3] = nulled[2, 3, 2] = 3e-13
    section = r"(?s)<PP_QIJL.3.4.2 .*</PP_QIJL.3.4.2>"
    marked, left_out = re.sub(section, '<PP_QIJL.3.4.2 is_null="T"/>', text), re.sub(section, "", text)
    stated = left_out.replace(moments, " ".join(map(str, nulled.ravel())))
    assert np.array_equal(fingerprint(stated), fingerprint(marked))
    with pytest.raises(ValueError, match=r"PP_QIJL\.3\.4\.2 is missing"):
        fingerprint(left_out)


def test_a_file_without_orbitals_gets_a_guess(tmp_path):
    (path := tmp_path / "Si.upf").write_text(re.sub(r'number_of_wfc="\d+"', 'number_of_wfc="0"', text_of("si_nc")))
    bare, full = (ksafbb.solve(silicon(), ecut=6, pseudo=pseudo) for pseudo in ({"Si": path}, upf_files(Si="si_nc")))
    assert bare.e_tot == pytest.approx(full.e_tot, abs=1e-7) and bare.evaluations <= full.evaluations + 3


def test_mixed_functionals_and_a_low_density_cutoff_get_warnings():
    atoms = Atoms("SiAlH", [[0, 0, 0], [2, 1, 1], [0, 2, 2]], cell=[4, 4, 4], pbc=True)
    with pytest.warns(UserWarning, match="uses pbe, and al_nc.upf.gz was made with lda,pz"):
        assert ksafbb.solve(atoms, ecut=4, pseudo=upf_files(Si="si_nc", Al="al_nc")).xc == "pbe"
    with pytest.warns(UserWarning, match=r"too low for the augmentation charges of C \(c_paw"):
        ksafbb.solve(silicon_carbide(), ecut=5, pseudo=upf_files(C="c_paw"))


def test_every_published_file_reads(tables):
    paths = [path for table in tables.glob("pseudos/*/") for path in upf_files_in(table)]
    for path in paths:
        pseudo = upf.read(path)
        assert 4 * np.pi * pseudo.density(np.zeros(1))[0, 0] == pytest.approx(pseudo.charge, abs=2.1), path
    assert len(paths) > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(Path("/usr/share/espresso/pseudo").glob("*.[uU][pP][fF]")), ids=lambda path: path.name
)
def test_debians_files_agree_with_pw_x(path):
    from check_pseudopotentials import check

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert check(path, 15.0)
