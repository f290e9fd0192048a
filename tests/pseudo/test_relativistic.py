import re

import numpy as np
import pytest
from systems import PSEUDOS
from upf_versions import in_version_1, text_of

from ksafbb.core.spin_angle import spin_orbit_coefficients
from ksafbb.pseudo import relativistic, upf

SQUARES = np.array([0.0, 0.3, 4.0, 11.0])


def read(name):
    return upf.read(PSEUDOS / f"{name}.upf.gz")


@pytest.mark.parametrize("name", ["br_so_nc", "as_so_us", "se_so_paw"])
def test_each_j_is_kept(name):
    pseudo = read(name)
    assert sorted(set(zip(pseudo.projectors.ls, pseudo.js, strict=True))) == [(0, 0.5), (1, 0.5), (1, 1.5)]
    assert [(shell.label, shell.j) for shell in pseudo.shells_by_j] == [("4s", 0.5), ("4p", 0.5), ("4p", 1.5)]
    assert [shell.norm for shell in pseudo.shells_by_j] == pytest.approx([1, 1, 1], abs=2e-4)
    assert [shell[:2] for shell in pseudo.orbital_shells] == [("4s", 2), ("4p", pseudo.charge - 2)]
    assert pseudo.orbitals(SQUARES)[1] == pytest.approx(pseudo.orbitals_by_j(SQUARES)[1], rel=0.2, abs=0.01)


def test_a_paw_wave_is_normalised_with_its_small_component():
    """The all-electron and the augmented pseudo charge agree only if the small component is counted."""
    pseudo = read("se_so_paw")
    data, pair = pseudo.one_centre, pseudo.augmentation.pairs.index((0, 0, 0))
    missing = (data.charges[0, pair] - data.charges[1, pair]) @ data.spacings
    assert abs(missing) < 0.1 * data.small[pair] @ data.spacings


def test_version_1_has_the_same_j():
    old, new = upf.from_bytes("x", in_version_1("br_so_nc").encode()), read("br_so_nc")
    assert old.js == new.js and [shell.j for shell in old.shells_by_j] == [0.5, 0.5, 1.5]


def test_projectors_of_opposite_signs_are_averaged_as_an_operator():
    text = re.sub(r"(\S+)(\s*</PP_DIJ>)", lambda match: f"{-float(match[1])}{match[2]}", text_of("br_so_nc"))
    pseudo = upf.from_bytes("x", text.encode())
    scalar = relativistic.for_run({"Br": pseudo}, spin_orbit=False)["Br"]
    spin_trace = np.einsum("sisj->ij", spin_orbit_coefficients(pseudo.projectors.ls, pseudo.js)) / 2
    expected = pseudo.between_projectors(pseudo.coupling) @ spin_trace
    assert not scalar.js and scalar.between_projectors(scalar.coupling) == pytest.approx(expected)
    assert np.array_equal(scalar.projectors(SQUARES), pseudo.projectors(SQUARES))


def test_what_a_file_cannot_serve_is_named():
    with pytest.raises(ValueError, match=r"as_so_us.* for As: it is fully relativistic and ultrasoft"):
        relativistic.for_run({"As": read("as_so_us")}, spin_orbit=False)
    with pytest.raises(ValueError, match=r"needs a fully relativistic .* scalar: si_nc.upf.gz, h_us"):
        relativistic.for_run({"Si": read("si_nc"), "H": read("h_us")}, spin_orbit=True)
    with pytest.raises(ValueError, match=r"j = 2.5 for a shell of l = 1"):
        upf.from_bytes("x", text_of("br_so_nc").replace('jjj="1.5', 'jjj="2.5').encode())
    with pytest.raises(ValueError, match="PP_AEWFC_REL"):
        upf.from_bytes("x", text_of("se_so_paw").replace("PP_AEWFC_REL", "PP_OTHER").encode())
