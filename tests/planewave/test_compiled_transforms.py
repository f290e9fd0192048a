"""Holds the orbitals' compiled transforms to NumPy's FFT: on every kind of length, packed mesh and vector width."""

import ctypes
import itertools
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from ksafbb.core import libraries
from ksafbb.parallel.layout import Layout
from ksafbb.parallel.processes import world
from ksafbb.planewave.basis.spheres import Spheres, complex_from_real
from ksafbb.planewave.fields.fourier_plan import factorised
from ksafbb.planewave.fields.grid import Grid, default_mesh, sphere_indices
from ksafbb.planewave.fields.packed_mesh import packed_mesh
from ksafbb.planewave.transforms import compiled
from ksafbb.planewave.transforms.noncollinear import CompiledNoncollinearRealSpace

needs_kernel = pytest.mark.skipif(not compiled.library(), reason="the kernel has not been built")

CELLS = {
    "cubic": 7.7 * np.eye(3),
    "fcc": 5 * (1 - np.eye(3)),
    "bcc": 4 * (1 - 2 * np.eye(3)),
    "slab": np.array([[5, 0, 0], [-2.5, 2.5 * np.sqrt(3), 0], [0, 0, 21]]),
    "needle": 3 * (1 + np.eye(3)),
    "askew": np.array([[6, 0.3, -1], [9, 5, 0.4], [-3, 4, 7]]),
}
KINDS = ["real", "complex", "spinors", "magnetic spinors"]
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
MANY = 10_000  # fields, which repay any resampling


def assert_matches_numpys_fft(lattice, mesh, ecut, kind, dtype, fields, bands=11):
    """Compare the density and V psi of random orbitals, some of them empty, in a random potential."""
    rng, real, spinor = np.random.default_rng(0), kind == "real", 2 if "spinors" in kind else 1
    kpoints = np.zeros((1, 3)) if real else np.array([[0.1, 0.2, -0.3], [0.5, 3.0, -1.25]])
    millers = sphere_indices(lattice, ecut, kpoints)
    spheres = Spheres(lattice, kpoints, millers, real, slice(0, max(map(len, millers))), spinor)
    stack = SimpleNamespace(spheres=spheres, spin=0, weights=np.array([0.4, 0.6])[: len(kpoints)])
    shape = (len(kpoints), spheres.width, bands)
    x = (rng.normal(size=shape) + (0 if real else 1j * rng.normal(size=shape))) * spheres.present[..., None]
    occupations = rng.normal(size=(len(x), bands)) * (np.arange(bands) != 5)
    matrices = PAULI if "magnetic" in kind else np.eye(spinor)[None]
    potential, grid = rng.normal(size=(len(matrices), *mesh)), Grid(lattice, mesh, 4 * ecut)

    transforms = CompiledNoncollinearRealSpace if "magnetic" in kind else compiled.CompiledRealSpace
    ours = transforms(grid, Layout(world(), len(x), spinor), ecut, fields)
    given = x.astype(spheres.dtype(single=dtype == np.float32))
    density = ours.unpermuted(ours.density(stack, given, occupations).reshape(len(matrices), -1))
    images = ours.apply(stack, given, ours.permuted(potential.astype(dtype)))

    expected, margin = np.zeros(potential.shape), 40 * np.finfo(dtype).eps
    for miller, own, image, f in zip(millers, x, images, stack.weights[:, None] * occupations, strict=True):
        own, image = (complex_from_real(a) if real else a[: spinor * len(miller)] for a in (own, image))
        box, places = np.zeros((*mesh, spinor, bands), complex), tuple((miller % mesh).T)
        np.add.at(box, places, own.reshape(-1, spinor, bands))
        values = np.fft.ifftn(box, axes=(0, 1, 2), norm="forward")
        expected += np.einsum("cst,...st->c...", matrices, (values.conj() * f) @ values.swapaxes(3, 4)).real
        product = np.einsum("c...,cst->...st", potential, matrices) @ values
        waves = np.fft.fftn(product, axes=(0, 1, 2), norm="forward")[places].reshape(-1, bands)
        assert abs(image - waves).max() < margin * abs(waves).max()
    assert abs(density * grid.volume - expected).max() < margin * abs(expected).max()
    return ours.mesh


@needs_kernel
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cell", CELLS)
def test_a_packed_mesh_gives_what_the_usual_one_does(cell, kind, dtype):
    mesh = default_mesh(CELLS[cell], 4 * 3.5)
    assert assert_matches_numpys_fft(CELLS[cell], mesh, 3.5, kind, dtype, MANY) != mesh


@needs_kernel
@pytest.mark.parametrize("place", range(3))
def test_every_length_works_on_each_axis_of_the_kernel(place, monkeypatch):
    order = np.roll([0, 1, 2], place).tolist()
    monkeypatch.setattr(compiled, "packed_mesh", lambda *problem: packed_mesh(*problem)._replace(order=order))
    for length in (n for n in [*range(2, 65), 81, 125, 128, 216, 243, 288, 512, 625, 1024] if factorised(n)[1]):
        mesh = (length, 4, 3)
        assert assert_matches_numpys_fft(np.diag(mesh), mesh, 3.0, "complex", np.float64, 1, bands=2) == mesh


@needs_kernel
@pytest.mark.parametrize("fields", [1, MANY])
@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("mesh", [(13, 17, 19), (8, 9, 10), (7, 13, 8), (4, 1, 5), (24, 20, 18)])
def test_any_stated_mesh_keeps_its_own_aliases(mesh, kind, fields):
    assert_matches_numpys_fft(CELLS["cubic"], mesh, 4.0, kind, np.float64, fields, bands=3)


@pytest.mark.parametrize(
    ("cell", "share"), [("cubic", 0.85), ("fcc", 0.65), ("bcc", 0.65), ("slab", 0.85), ("needle", 0.3), ("askew", 0.4)]
)
def test_no_two_waves_of_a_density_meet_on_its_packed_mesh(cell, share):
    lattice = CELLS[cell]
    for ecut in (0.05, 11.0, 17.0, 30.0):
        grid = Grid(lattice, default_mesh(lattice, 4 * ecut), 4 * ecut)
        packed, (miller,) = packed_mesh(grid, ecut, MANY), sphere_indices(lattice, 4 * ecut, np.zeros((1, 3)))
        assert np.bincount(np.ravel_multi_index(packed.miller(miller), packed.mesh)).max() == 1
    assert np.prod(packed.mesh) < share * grid.size


def test_rounding_does_not_change_the_packed_mesh():
    rng = np.random.default_rng(1)
    for lattice in CELLS.values():
        grids = (Grid(lattice * (1 + 1e-15 * rng.normal(size=(3, 3))), (30, 30, 30), 80.0) for _ in range(4))
        assert len({repr(packed_mesh(grid, 20.0, MANY)) for grid in grids}) == 1


def assert_build_works(library, monkeypatch):
    monkeypatch.setattr(compiled, "library", lambda: library)
    for kind, dtype in itertools.product(KINDS, (np.float32, np.float64)):
        assert_matches_numpys_fft(CELLS["slab"], (10, 10, 40), 4.0, kind, dtype, MANY, bands=19)
    assert_matches_numpys_fft(np.diag([128, 4, 25]), (128, 4, 25), 1.0, "complex", np.float32, 1, bands=2)


@pytest.mark.parametrize(("name", "width"), [("baseline", 16), ("avx2", 32), ("avx512", 64)])
def test_each_instruction_set_that_runs_here(name, width, monkeypatch):
    monkeypatch.setenv("KSAFBB_INSTRUCTIONS", name)
    if libraries.instruction_sets()[0] != name or not (library := compiled.library.__wrapped__()):
        pytest.skip("the processor lacks it, or it has not been built")
    assert name in library._name
    assert libraries.vector_bytes(library) == width
    assert_build_works(library, monkeypatch)


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("KSAFBB_INSTRUCTIONS", "avx3")
    with pytest.raises(ValueError, match="KSAFBB_INSTRUCTIONS must be one of baseline, avx2, avx512"):
        libraries.instruction_sets()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
def test_the_widest_vectors_on_any_processor(tmp_path, monkeypatch):
    source, built = Path(compiled.__file__).with_name("_kernel.c"), tmp_path / "wide.so"
    flags = "-O1 -w -fno-strict-aliasing -shared -fPIC -DVECTOR_BYTES=64"
    subprocess.run(["cc", *flags.split(), source, "-o", built, "-lm"], check=True)
    assert_build_works(ctypes.CDLL(str(built)), monkeypatch)
