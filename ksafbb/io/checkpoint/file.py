"""Writes a tree to an HDF5 file atomically, and reads it back without running anything that the file says."""

import contextlib
import io
import math
import os
import shutil
import zlib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...parallel.gathering import Awaited
from ...parallel.processes import world
from ...stiefel.algebra import Blocks
from .. import atomic
from .signals import signals_held

if TYPE_CHECKING:  # it is imported where it is used, since most runs have no checkpoint
    import h5py

FORMAT = "ksafbb checkpoint"
VERSION = 2
Tree = dict[str, Any]  # of trees, lists, arrays, numbers and strings. An entry that is None is left out.

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHECKSUMMED = 1024  # numbers in the smallest array that carries HDF5's own checksum. The others share a CRC
_CHUNK = 1 << 18  # numbers
_CHUNK_CACHE = 1 << 23  # bytes: a chunk that two pieces fill waits here, and is written once
_METADATA_CACHE = 1 << 17  # bytes, counted as on the disk. They take several times as much in memory


class StoredList(NamedTuple):
    """Stands for a list of arrays that has been left in the file."""

    name: str
    shapes: list[tuple[int, ...]]


class _Sink(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file cleanly after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        rest = view
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _crc(name: str, value: Any) -> int:
    data = (
        value.encode() if isinstance(value, str) else value if isinstance(value, bytes) else np.asarray(value).tobytes()
    )
    return zlib.crc32(data, zlib.crc32(name.encode()))


def _put_awaited(group: "h5py.Group", name: str, value: Awaited) -> int:
    """Store an array piece by piece, as its rows arrive from the processes."""
    size, (*leading, rows, columns) = math.prod(value.shape), value.shape
    if size <= _CHUNK:
        return _put(group, name, np.concatenate([*value.pieces()], axis=-2))
    chunks, row = (*leading, max(rows * _CHUNK // size, 1), columns), 0
    dataset = group.create_dataset(name, value.shape, value.dtype, chunks=chunks, fletcher32=True)
    for piece in value.pieces():
        dataset[..., row : row + piece.shape[-2], :] = piece
        row += piece.shape[-2]
    return 0


def _put(group: "h5py.Group", name: str, value: Any) -> int:
    """Store a value. Returns the sum of the CRCs of its small datasets."""
    if isinstance(value, Awaited):
        return _put_awaited(group, name, value)
    if isinstance(value, dict):
        child = group.create_group(name)
        return sum(_put(child, key, entry) for key, entry in value.items())
    if isinstance(value, list | Iterator):
        child = group.create_group(f"{name}__from_list__")  # PySCF's convention for lists
        return sum(_put(child, f"{index:06d}", entry) for index, entry in enumerate(value))
    if isinstance(value, np.ndarray) and value.size >= _CHECKSUMMED:
        pieces = -(-value.size // _CHUNK)
        chunks = (-(-len(value) // pieces), *value.shape[1:])
        group.create_dataset(name, data=value, chunks=chunks, fletcher32=True)
    elif value is not None:
        group[name] = value
        return _crc(name, value)
    return 0


def _put_entries(file: "h5py.File", tree: Tree) -> None:
    for name, value in tree.items():
        file.pop(name, None)
        crc = _put(file, name, value)
        if name in file:
            file[name].attrs["crc"] = crc


def _limit_cache(file: "h5py.File") -> None:
    """Keep HDF5 from caching the description of every dataset, though each is visited once."""
    cache = file.id.get_mdc_config()
    cache.set_initial_size = True
    cache.initial_size = cache.min_size = cache.max_size = _METADATA_CACHE
    file.id.set_mdc_config(cache)


def _fill(sink: _Sink, kind: str | None, tree: Tree) -> None:
    """Make a file of this kind, or with None change the one that is there."""
    import h5py

    with h5py.File(sink, "w" if kind else "r+", libver=("v110", "v110"), rdcc_nbytes=_CHUNK_CACHE) as file:
        _limit_cache(file)
        if kind:
            file.attrs.update(format=FORMAT, version=VERSION, kind=kind)
        _put_entries(file, tree)


def _write_to(partial: Path, kind: str | None, tree: Tree) -> None:
    with _Sink(partial, "w+" if kind else "r+") as sink:  # without a kind, a copy is amended
        with signals_held():
            try:
                _fill(sink, kind, tree)
            except Exception:
                if not sink.failure:  # else HDF5 has read back what was never written
                    raise
        if sink.failure:
            raise sink.failure


def write(path: Path, kind: str, tree: Tree) -> None:
    """Replace `path` in one step, once the whole new file is on the disk."""
    with atomic.replacing(path) as partial:
        _write_to(partial, kind, tree)


def amend(path: Path, entries: Tree) -> None:
    """Replace some top-level entries of a checkpoint, in one step too."""
    with atomic.replacing(path) as partial:
        shutil.copyfile(path, partial)
        _write_to(partial, None, entries)


def _item(group: "h5py.Group", name: str) -> Any:
    """Open a group or a dataset, and refuse one that leads out of the file."""
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KeyError(f"{name} is a link")
    item = group[name]
    if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual or item.id.get_storage_size() < item.size):
        raise KeyError(f"{name} is not stored in the file")
    return item


def _stored_list(group: "h5py.Group", crcs: list[int]) -> StoredList:
    shapes = []
    for name in sorted(group):
        shapes.append((item := _item(group, name)).shape)
        if not item.fletcher32:
            crcs.append(_crc(name, item[()]))
    return StoredList(group.name, shapes)


def _get(group: "h5py.Group", name: str, crcs: list[int], left: Collection[str]) -> Any:
    """Read a value, and add the CRCs of its small datasets to `crcs`. `left` is as in `read`."""
    import h5py

    item = _item(group, name)
    if isinstance(item, h5py.Group):
        is_list = name.endswith("__from_list__")
        if is_list and any(item.name.removesuffix("__from_list__").startswith(f"/{start}") for start in left):
            return _stored_list(item, crcs)
        tree = {key.removesuffix("__from_list__"): _get(item, key, crcs, left) for key in sorted(item)}
        return list(tree.values()) if is_list else tree
    value = item[()]
    if not item.fletcher32:
        crcs.append(_crc(name, value))
    if isinstance(value, bytes):
        return value.decode()
    return value.item() if isinstance(value, np.generic) else value


def _checked_entry(file: "h5py.File", name: str, left: Collection[str]) -> Any:
    crcs: list[int] = []
    value = _get(file, name, crcs, left)
    if file[name].attrs.get("crc", sum(crcs)) != sum(crcs):  # release 0.1.0 wrote none
        raise KeyError(f"{name} does not match its checksum")
    return value


@contextlib.contextmanager
def _opened(path: Path) -> Iterator["h5py.File"]:
    import h5py

    with open(path, "rb") as stream:
        if stream.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
            raise ValueError(f"{path} is not a ksafbb checkpoint: it is no HDF5 file")
        try:
            with h5py.File(stream, "r") as file:
                _limit_cache(file)
                if str(file.attrs.get("format")) != FORMAT:
                    raise ValueError(f"{path} is an HDF5 file, but not a ksafbb checkpoint")
                if (version := file.attrs["version"]) > VERSION:
                    raise ValueError(
                        f"{path} has checkpoint format version {version}, which is newer than this release's "
                        f"{VERSION}: upgrade ksafbb"
                    )
                yield file
        except (OSError, KeyError, RuntimeError, TypeError, OverflowError, UnicodeError) as error:
            raise ValueError(f"the checkpoint {path} is truncated or damaged: {error}") from None


def _entries(
    path: Path, names: Sequence[str], optional: Collection[str], left: Collection[str]
) -> tuple[str, Sequence[Any]]:
    with _opened(path) as file:
        absent = [name for name in optional if name not in file]
        entries = [None if name in absent else _checked_entry(file, name, left) for name in names]
        return str(file.attrs["kind"]), entries


def read(
    path: str | os.PathLike, *names: str, optional: Collection[str] = (), left: Collection[str] = ()
) -> tuple[str, Sequence[Any]]:
    """Return the kind of the calculation and the named top-level entries. An `optional` one may be None.

    A list at or below one of the paths `left` comes as a `StoredList`.
    """
    with signals_held():
        return _entries(Path(path), names, optional, left)


def read_together(
    path: str | os.PathLike, *names: str, optional: Collection[str] = (), left: Collection[str] = ()
) -> tuple[str, Sequence[Any]]:
    """Read in the first process, whose disk the others may not see, and give every process the entries."""
    return world().on_first(lambda: read(path, *names, optional=optional, left=left))


def read_rows(path: str | os.PathLike, stored: StoredList, wanted: Sequence[tuple[int, slice]]) -> Blocks:
    """Read in the first process what each one wants of a list: the index of an array, and its rows."""

    def serve(request: Sequence[tuple[int, slice]]) -> Blocks:
        with signals_held(), _opened(Path(path)) as file:
            names = sorted(group := file[stored.name])
            return [_item(group, names[index])[..., rows, :] for index, rows in request]

    return world().from_first(serve, wanted)


@contextlib.contextmanager
def interpreting(path: str | os.PathLike) -> Iterator[None]:
    """Report a missing or malformed entry as a damaged checkpoint, while its trees are taken apart."""
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"the checkpoint {path} is damaged: it has a missing or malformed entry ({error!r})") from None


def is_hdf5(path: str | os.PathLike) -> bool:
    with open(path, "rb") as stream:
        return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
