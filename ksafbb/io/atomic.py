"""Writes a file atomically: a kill or a full disk leaves the old file or the new one, and never a part."""

import contextlib
import glob
import os
import stat
from collections.abc import Iterator
from pathlib import Path


def _partial(target: Path, ending: str = "") -> Path:
    """Name the file that is written first."""
    return target.with_name(f".{target.name}.{os.getpid()}.partial{ending}")


def remove_leftovers(target: Path) -> None:
    """Remove the partial files that killed runs have left beside `target`."""
    for stale in target.parent.glob(f".{glob.escape(target.name)}.[0-9]*.partial*"):
        with contextlib.suppress(OSError):
            stale.unlink()


def check_writable(target: Path) -> None:
    """Raise OSError unless the folder of `target` can take a new file."""
    remove_leftovers(target)
    _partial(target).touch()
    _partial(target).unlink()


def _inherit_access(path: Path, descriptor: int) -> None:
    """Copy the owner, the group, the extended attributes with their ACL, and the mode, as far as this user may."""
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


@contextlib.contextmanager
def replacing(path: str | os.PathLike, keep_ending: bool = False) -> Iterator[Path]:
    """Give an empty file to write, which then takes the place of `path`. An OSError names `path`.

    With `keep_ending` its name ends as `path` does, for a writer that tells the format by that.
    """
    target = Path(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path):  # such as a pipe
        yield Path(path)
        return
    partial = _partial(target, Path(path).suffix if keep_ending else "")
    try:
        partial.unlink(missing_ok=True)
        partial.touch(0o600 if target.exists() else 0o666)  # private until it has the old file's permissions
        yield partial
        with open(partial, "rb") as written:
            with contextlib.suppress(FileNotFoundError):
                _inherit_access(target, written.fileno())
            os.fsync(written.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def set_aside(paths: list[Path]) -> list[Path]:
    """Rename files with the first number that is free for all: si.json becomes si.1.json. Returns the new names."""
    number = 1
    while True:
        moved = [path.with_name(f"{path.stem}.{number}{path.suffix}") for path in paths]
        if not any(map(os.path.lexists, moved)):
            return [path.rename(new) for path, new in zip(paths, moved, strict=True)]
        number += 1
