import warnings

import pytest
from pyscf.dft import libxc
from systems import PSEUDOS

import ksafbb
from ksafbb.xc import espresso_names
from ksafbb.xc.espresso_names import libxc_name
from ksafbb.xc.vdw_names import VDW_FUNCTIONALS


@pytest.mark.parametrize(
    ("spellings", "name", "numbers"),
    [  # the numbers are libxc's own
        (["PBE", "pbe ", "SLA PW PBX PBC", " SLA  PW   PBE  PBE", "SLA-PW-PBX-PBC", "sla+pw+pbe"], "pbe", [101, 130]),
        (["SLA  PW   PBE  PBE     PBE", "XC-000i-000i-101L-130L-000i-000i"], "pbe", [101, 130]),
        (["PZ", "LDA", "SLA PZ NOGX NOGC", "SLA  PZ   NOGX NOGC   PZ", "sla+pz"], "lda,pz", [1, 9]),
        (["PW", "SLA PW NOGX NOGC"], "lda,pw", [1, 12]),
        (["PBESOL", "PBEsol", "SLA PW PSX PSC"], "pbesol", [116, 133]),
        (["BLYP", " SLA  LYP  B88  BLYP", "sla+b88+lyp+blyp"], "blyp", [106, 131]),
        (["PW91", "SLA PW GGX GGC"], "pw91", [109, 134]),
        (["revPBE", "SLA PW REVX PBC", "SLA PW RPB PBE"], "revpbe", [102, 130]),
        (["RPBE", "SLA PW HHNX PBC"], "rpbe", [117, 130]),
        (["BP", "SLA PZ B88 P86"], "bp86", [106, 132]),
        (["WC", "SLA PW WCX PBC"], "wc,pbe", [118, 130]),
        (["TPSS", " SLA  PW   TPSS TPSS"], "tpss", [202, 231]),
        (["PBE0"], "pbe0", [406]),
        (["HSE"], "hse06", [428]),
    ],
)
def test_each_functional_has_one_spelling(spellings, name, numbers):
    assert {libxc_name(spelling) for spelling in spellings} == {name}
    assert [number for number, _ in libxc.parse_xc(name)[1]] == numbers


def test_pyscf_knows_every_name_and_no_two_mean_the_same():
    terms = [" ".join(x + c) for x in espresso_names._EXCHANGE for c in espresso_names._CORRELATION]
    names = {libxc_name(text) for text in [*terms, *espresso_names._WHOLE_NAMES]} - set(VDW_FUNCTIONALS)
    assert len({repr(libxc.parse_xc(name)) for name in names}) == len(names)
    assert all(espresso_names.is_hybrid(name) == libxc.is_hybrid_xc(name) for name in names)


@pytest.mark.parametrize(
    "text",
    [
        "vdW-DF-cx0",
        "vdw-df2-ahbr",
        "SLA PZ REVX PBC VDW1",
        "rVV10-SCAN",
        "SLA PZ PBX PBC",
        "PBEE",
        "SLA SLA",
        "XC-001I-001I-003I-004I-000I-000I",
        "XC-001I-004I-101L-130L-000I-000I",
        "XC-000I-000I-130L-118L",
        "XC-000I-000I-999L",
        "XC-001I-004I-003I-004I-004I-000I",
        "XC",
    ],
)
def test_what_has_no_equal_is_refused_by_name(text):
    with pytest.raises(ValueError, match=text):
        libxc_name(text)


@pytest.mark.parametrize(
    "printed",
    [  # a name, and the indices that pw.x 7.5 prints for it
        "PZ 1 1 0 0", "PW 1 4 0 0", "VWN-RPA 1 11 0 0", "PBE 1 4 3 4", "PBESOL 1 4 10 8", "REVPBE 1 4 4 4",
        "RPBE 1 4 44 4", "PW91 1 4 2 2", "BLYP 1 3 1 3", "OLYP 0 3 6 3", "BP 1 1 1 1", "B88 1 1 1 0", "PBC 1 4 0 4",
        "WC 1 4 11 4", "PW86PBE 1 4 21 4", "B86BPBE 1 4 22 4", "SOGGA 1 4 17 4", "Q2D 1 4 19 12", "EV93 1 4 25 0",
        "HCTH 0 0 5 5", "TPSS 0 0 0 0 1 0", "M06L 0 0 0 0 2 0", "sla+wig 1 5 0 0", "sla+hl 1 6 0 0", "sla+gl 1 9 0 0",
        "sla+obz 1 7 0 0", "sla+obw 1 8 0 0", "rxc+pz 3 1 0 0", "sla+pw+rw86+pbc 1 4 13 4", "sla+pw+c09x+pbc 1 4 16 4",
        "BHAHLYP 6 4 42 3", "PBE0 6 4 8 4", "HSE 1 4 12 4", "B3LYP 7 12 9 7", "X3LYP 9 14 28 13", "HF 5 0 0 0 0 0",
    ],
)  # fmt: skip
def test_pw_x_indices_mean_what_the_name_does(printed):
    name, *indices = printed.split()
    assert libxc_name("XC" + "".join(f"-{index:0>3}I" for index in indices)) == libxc_name(name)


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("XC-000I-000I-118L-130L-000I-000I", [118, 130]),
        ("XC-001I-000I-010I-130L-000I-000I", [116, 130]),
        ("XC-001L-004I-000I-000I-000I-000I", [1, 12]),
        ("XC-000I-000I-164L-000I-000I-000I", [164]),
        ("XC-000I-000I-000I-000I-493L-494L", [493, 494]),
    ],
)
def test_libxc_numbers_may_stand_beside_pw_x_indices(text, numbers):
    assert [number for number, _ in libxc.parse_xc(libxc_name(text))[1]] == numbers


@pytest.mark.parametrize("name", ["sogga", "XC-001I-004I-019I-012I", "olyp", "vwn", "sla+vwn", "pbesol"])
def test_a_job_warns_where_pw_x_has_another_form(name, tmp_path):
    (job := tmp_path / "job.in").write_text(
        f"&control\npseudo_dir='{PSEUDOS}'\n/\n"
        f"&system\nibrav=2, celldm(1)=7, nat=1, ntyp=1, ecutwfc=6, input_dft='{name}'\n/\n"
        "ATOMIC_SPECIES\nSi 28 si_nc.upf.gz\nATOMIC_POSITIONS alat\nSi 0 0 0\nK_POINTS gamma\n"
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ksafbb.solve(job, max_cycle=1)
    assert sum("libxc's" in str(warning.message) for warning in caught) == (name not in ("sla+vwn", "pbesol"))
