"""Reads and writes the files of plane-wave coefficients: a density, or the orbitals of one spin at one k-point.

A build of Quantum ESPRESSO reads either Fortran's sequential records (.dat) or HDF5 (.hdf5), so both are written.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ...stiefel.algebra import Array
from . import flat_hdf5

SUFFIXES = (".dat", ".hdf5")
_DENSITY_HEAD = struct.Struct("<3i")  # gamma_only, waves, spins
_ORBITAL_HEAD = struct.Struct("<i3d2id")  # k-point's number, k, spin, gamma_only, scale
_ORBITAL_SIZES = struct.Struct("<4i")  # last G-vector's number, waves, spinor components, bands
_COMPONENTS = {1: ("rhotot_g",), 2: ("rhotot_g", "rhodiff_g"), 4: ("rhotot_g", "m_x", "m_y", "m_z")}
_BUFFER = 1 << 18  # bytes
_LARGEST_INDEX = 50_000


class Coefficients(NamedTuple):
    """Holds functions in plane waves. With `gamma_only` they are real, and each G stands for -G too."""

    miller: Array  # (wave, 3)
    values: Array  # (function, wave): the charge and any magnetisation, or the bands. Spinors: (band, 2, wave)
    gamma_only: bool

    def on_whole_sphere(self) -> "Coefficients":
        if not self.gamma_only:
            return self
        paired = self.miller.any(axis=1)
        values = np.hstack([self.values, self.values[:, paired].conj()])
        return Coefficients(np.vstack([self.miller, -self.miller[paired]]), values, False)


class Channel(NamedTuple):
    """Says whose orbitals a file holds."""

    spin: int  # from 0
    kpoint: int  # likewise
    wavevector: Array  # in 1/bohr
    last_wave: int  # the number of the last G-vector, among the density's


def orbital_name(spins: int, spin: int, kpoint: int) -> str:
    return f"wfc{('up', 'dw')[spin] if spins == 2 else ''}{kpoint + 1}"


def _write_records(path: Path, heads: list[bytes], reciprocal: Array, data: Coefficients) -> None:
    arrays = [np.asarray(reciprocal, "<f8"), np.asarray(data.miller, "<i4"), *np.asarray(data.values, "<c16")]
    with open(path, "wb", _BUFFER) as stream:
        for record in (*heads, *(array.tobytes() for array in arrays)):
            marker = struct.pack("<i", len(record))
            stream.writelines([marker, record, marker])


def _write_hdf5(path: Path, attributes: dict[str, Any], reciprocal: Array, miller: Array, **arrays: Array) -> None:
    axes = {f"bg{axis}": tuple(vector) for axis, vector in enumerate(reciprocal.tolist(), 1)}
    datasets: dict[str, Any] = {"MillerIndices": (np.ascontiguousarray(miller, "<i4"), axes)}
    datasets |= {name: (np.ascontiguousarray(values, "<c16").view("<f8"), {}) for name, values in arrays.items()}
    with open(path, "wb", _BUFFER) as stream:
        stream.writelines(flat_hdf5.pieces(attributes, datasets))


def _logical(value: bool) -> bytes:
    return b".TRUE." if value else b".FALSE."


def write_density(path: Path, reciprocal: Array, density: Coefficients) -> None:
    """Write the kind of file that the suffix names. `reciprocal` has the reciprocal vectors in 1/bohr."""
    spins, waves = density.values.shape
    if path.suffix == ".dat":
        _write_records(path, [_DENSITY_HEAD.pack(density.gamma_only, waves, spins)], reciprocal, density)
        return
    datasets = dict(zip(_COMPONENTS[spins], density.values, strict=True))
    attributes = {"gamma_only": _logical(density.gamma_only), "ngm_g": waves, "nspin": spins}
    _write_hdf5(path, attributes, reciprocal, density.miller, **datasets)


def write_orbitals(path: Path, reciprocal: Array, channel: Channel, orbitals: Coefficients) -> None:
    """Write the kind of file that the suffix names. `reciprocal` has the reciprocal vectors in 1/bohr."""
    bands, waves = len(orbitals.values), len(orbitals.miller)
    spinor, orbitals = orbitals.values.ndim - 1, orbitals._replace(values=orbitals.values.reshape(bands, -1))
    kpoint, spin = channel.kpoint + 1, channel.spin + 1
    if path.suffix == ".dat":
        head = _ORBITAL_HEAD.pack(kpoint, *channel.wavevector, spin, orbitals.gamma_only, 1.0)
        _write_records(path, [head, _ORBITAL_SIZES.pack(channel.last_wave, waves, spinor, bands)], reciprocal, orbitals)
        return
    attributes = {
        "ik": kpoint,
        "xk": tuple(channel.wavevector),
        "ispin": spin,
        "gamma_only": _logical(orbitals.gamma_only),
    }
    attributes |= {"scale_factor": 1.0, "ngw": channel.last_wave, "igwx": waves, "npol": spinor, "nbnd": bands}
    _write_hdf5(path, attributes, reciprocal, orbitals.miller, evc=orbitals.values)


def _read_record(stream: BinaryIO, size: int) -> bytes:
    marker = stream.read(4)
    if len(marker) == 4 and struct.unpack("<i", marker)[0] != size:
        raise ValueError("its records are not those of pw.x 6.4 or later")
    is_whole = 0 <= size <= os.fstat(stream.fileno()).st_size - stream.tell() - 4
    record = stream.read(size) if is_whole else b""
    if not is_whole or stream.read(4) != marker:
        raise ValueError("it is cut short or damaged")
    return record


def _read_records(stream: BinaryIO, waves: int, functions: int, gamma_only: int, spinor: int = 1) -> Coefficients:
    _read_record(stream, 72)
    miller = np.frombuffer(_read_record(stream, 12 * waves), "<i4").reshape(-1, 3)
    values = [np.frombuffer(_read_record(stream, 16 * spinor * waves), "<c16") for _ in range(functions)]
    return Coefficients(miller, np.array(values), bool(gamma_only))


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    """Open either kind of file, and let any fault in it be a ValueError that names it."""
    try:
        if path.suffix == ".dat":
            with open(path, "rb") as stream:
                yield stream
        else:
            import h5py

            with h5py.File(path, "r", locking=False) as file:
                yield file
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, MemoryError) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _from_hdf5(file: Any, pairs: Any) -> Coefficients:
    gamma_only = "T" in str(np.ravel(file.attrs["gamma_only"])[0]).upper()
    return Coefficients(file["MillerIndices"][()], np.ascontiguousarray(pairs, float).view(complex), gamma_only)


def _checked(data: Coefficients, spinor: int = 1) -> Coefficients:
    miller, values = np.asarray(data.miller, int), data.values
    if values.ndim != 2 or not values.size or spinor not in (1, 2) or miller.shape != (values.shape[1] / spinor, 3):
        raise ValueError("its coefficients do not match its Miller indices")
    if not np.isfinite(data.values).all() or abs(miller).max() > _LARGEST_INDEX:
        raise ValueError("it holds numbers that are out of range")
    return data._replace(miller=miller, values=values if spinor == 1 else values.reshape(len(values), spinor, -1))


def read_density(path: Path) -> Coefficients:
    with _reading(path) as file:
        if path.suffix == ".dat":
            gamma_only, waves, spins = _DENSITY_HEAD.unpack(_read_record(file, _DENSITY_HEAD.size))
        else:
            spins = int(np.ravel(file.attrs["nspin"])[0])
        if spins not in _COMPONENTS:
            raise ValueError(f"it has {spins} components, where a density has 1, 2 or 4")
        if path.suffix == ".dat":
            return _checked(_read_records(file, waves, spins, gamma_only))
        return _checked(_from_hdf5(file, [file[name][()] for name in _COMPONENTS[spins]]))


def read_orbitals(path: Path) -> Coefficients:
    with _reading(path) as file:
        if path.suffix != ".dat":
            return _checked(_from_hdf5(file, file["evc"][()]), int(np.ravel(file.attrs["npol"])[0]))
        gamma_only = _ORBITAL_HEAD.unpack(_read_record(file, _ORBITAL_HEAD.size))[5]
        _, waves, spinor, bands = _ORBITAL_SIZES.unpack(_read_record(file, _ORBITAL_SIZES.size))
        return _checked(_read_records(file, waves, bands, gamma_only, spinor), spinor)
