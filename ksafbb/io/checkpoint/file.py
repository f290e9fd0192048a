"""Writing a tree to a file atomically, and reading it back without running anything that the file says."""

import contextlib
import glob
import io
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .signals import signals_held

if TYPE_CHECKING:  # it is imported where it is used, since most runs have no checkpoint
    import h5py

FORMAT = "ksafbb checkpoint"
VERSION = 2
Tree = dict[str, Any]  # of trees, lists, arrays, numbers and strings. An entry that is None is left out.

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHECKSUMMED = 1024  # numbers in the smallest array that carries a checksum
_CHUNK = 1 << 18  # numbers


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


def _put(group: "h5py.Group", name: str, value: Any) -> None:
    if isinstance(value, dict):
        child = group.create_group(name)
        for key, entry in value.items():
            _put(child, key, entry)
    elif isinstance(value, list):  # PySCF's convention for lists
        _put(group, f"{name}__from_list__", {f"{index:06d}": entry for index, entry in enumerate(value)})
    elif isinstance(value, np.ndarray) and value.size >= _CHECKSUMMED:
        pieces = -(-value.size // _CHUNK)
        chunks = (-(-len(value) // pieces), *value.shape[1:])
        group.create_dataset(name, data=value, chunks=chunks, fletcher32=True)
    elif value is not None:
        group[name] = value


def _partial_name(path: Path, tag: object) -> str:
    return f".{path.name}.{tag}.partial"


def _fill(sink: _Sink, kind: str, tree: Tree) -> None:
    import h5py

    with h5py.File(sink, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format=FORMAT, version=VERSION, kind=kind)
        for name, value in tree.items():
            _put(file, name, value)


def _inherit_access(path: Path, descriptor: int) -> None:
    """The owner, the group, the extended attributes with their ACL, and the mode, as far as this user may set them."""
    old = path.stat()
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    with contextlib.suppress(OSError, AttributeError):  # Linux alone has these calls
        for name in os.listxattr(path):
            with contextlib.suppress(OSError):
                os.setxattr(descriptor, name, os.getxattr(path, name))
    with contextlib.suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))


def write(path: Path, kind: str, tree: Tree) -> None:
    """Replace `path` in one step, once the whole new file is on the disk."""
    partial = path.with_name(_partial_name(path, os.getpid()))
    mode = 0o600 if path.exists() else 0o666  # private until it has the old file's permissions
    try:
        with _Sink(partial, "w+", opener=lambda name, flags: os.open(name, flags, mode)) as sink:
            with signals_held():
                _fill(sink, kind, tree)
            if sink.failure:
                raise sink.failure
            with contextlib.suppress(FileNotFoundError):
                _inherit_access(path, sink.fileno())
            os.fsync(sink.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def prepare(path: Path) -> None:
    """Remove what killed runs left beside `path`, and make sure that its folder can be written."""
    for stale in path.parent.glob(_partial_name(Path(glob.escape(path.name)), "[0-9]*")):
        stale.unlink(missing_ok=True)
    probe = path.with_name(_partial_name(path, os.getpid()))
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"cannot write the checkpoint {path}: {error.strerror}") from None


def _get(group: "h5py.Group", name: str) -> Any:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KeyError(f"{name} is a link")
    item = group[name]
    if isinstance(item, h5py.Group):
        tree = {key.removesuffix("__from_list__"): _get(item, key) for key in sorted(item)}
        return list(tree.values()) if name.endswith("__from_list__") else tree
    if item.external or item.is_virtual or item.id.get_storage_size() < item.size:
        raise KeyError(f"{name} is not stored in the file")
    value = item[()]
    if isinstance(value, bytes):
        return value.decode()
    return value.item() if isinstance(value, np.generic) else value


@contextlib.contextmanager
def _opened(path: Path) -> Iterator["h5py.File"]:
    import h5py

    with open(path, "rb") as stream:
        if stream.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
            raise ValueError(f"{path} is not a ksafbb checkpoint: it is no HDF5 file")
        try:
            with h5py.File(stream, "r") as file:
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


def _entries(path: Path, names: Sequence[str]) -> tuple[str, Sequence[Any]]:
    with _opened(path) as file:
        return str(file.attrs["kind"]), [_get(file, name) for name in names]


def read(path: str | os.PathLike, *names: str) -> tuple[str, Sequence[Any]]:
    """The kind of the calculation, and the named top-level entries."""
    with signals_held():
        return _entries(Path(path), names)


@contextlib.contextmanager
def interpreting(path: str | os.PathLike) -> Iterator[None]:
    """Around code that takes a file's trees apart."""
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"the checkpoint {path} is damaged: it has a missing or malformed entry ({error!r})") from None


def is_hdf5(path: str | os.PathLike) -> bool:
    with open(path, "rb") as stream:
        return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
