"""The tables that are kept on this machine by name: PseudoDojo's, which is fetched, and those that are installed."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from . import gth, upf
from .folder import Folder

DOJO = "dojo"
DOJO_TITLE = "PseudoDojo 0.4.1: norm-conserving, PBE, scalar relativistic, standard"
_DOJO_ADDRESS = "https://raw.githubusercontent.com/PseudoDojo/ONCVPSP-PBE-SR/823b18f7701b6303e0e69114eaa645173f706600"
_TIMEOUT = 30  # seconds


@cache
def dojo_registry() -> dict[str, dict[str, Any]]:
    """Return each element's SHA-256 and PseudoDojo's `normal` hint for ecut (van Setten et al., 2018)."""
    return json.loads(Path(__file__).with_name("dojo.json").read_text())


def home() -> Path:
    if chosen := os.environ.get("KSAFBB_CACHE"):
        return Path(chosen).expanduser()
    import platformdirs

    return Path(platformdirs.user_cache_dir("ksafbb"))


def is_name(name: str) -> bool:
    return re.fullmatch(r"[A-Za-z][\w.+-]{0,60}", name) is not None and not name.lower().startswith("gth")


def installed() -> list[str]:
    return sorted(path.name for path in home().glob("*") if path.is_dir() and is_name(path.name) and path.name != DOJO)


def _is_dojos(path: Path, symbol: str) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == dojo_registry()[symbol]["sha256"]


def fetched() -> list[str]:
    return [symbol for symbol in dojo_registry() if _is_dojos(home() / DOJO / f"{symbol}.upf", symbol)]


def dojo_file(symbol: str) -> Path:
    """Return an element's file, and fetch it unless the cache holds it whole. pooch checks each download."""
    if symbol not in dojo_registry():
        raise ValueError(f"the table {DOJO!r} has no pseudopotential for the element {symbol}")
    path = home() / DOJO / f"{symbol}.upf"
    if _is_dojos(path, symbol):
        return path
    import pooch

    address = f"{os.environ.get('KSAFBB_DOJO_URL', _DOJO_ADDRESS).rstrip('/')}/{symbol}/{symbol}_std.upf"
    log = pooch.get_logger()
    level = log.level
    log.setLevel("WARNING")
    try:
        checksum, downloader = "sha256:" + dojo_registry()[symbol]["sha256"], pooch.HTTPDownloader(timeout=_TIMEOUT)
        pooch.retrieve(address, checksum, path.name, path.parent, downloader=downloader)
    except (OSError, ValueError) as error:
        if isinstance(error, ValueError) and "hash" in str(error):
            raise ValueError(f"{address} has the wrong checksum, and was not kept") from None
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"HTTP status {status}" if status else getattr(error, "strerror", None) or type(error).__name__
        raise ValueError(
            f"cannot fetch {address} into {path.parent} ({cause}): on a machine without a network, "
            "use `ksafbb pseudo install dojo FOLDER`"
        ) from None
    finally:
        log.setLevel(level)
    with contextlib.suppress(OSError):  # a download is private to its user, and a cache may serve a group
        path.chmod(path.parent.stat().st_mode & 0o666)
    return path


def _install_dojo(source: Path) -> list[str]:
    """Copy PseudoDojo's files into the cache, from a flat folder or from a clone of its repository."""
    found = {}
    for symbol in dojo_registry():
        names = (f"{symbol}.upf", f"{symbol}.UPF", f"{symbol}_std.upf", f"{symbol}/{symbol}_std.upf")
        if present := [source / name for name in names if (source / name).is_file()]:
            found[symbol] = next((path for path in present if _is_dojos(path, symbol)), None)
            if found[symbol] is None:
                raise ValueError(f"{present[0]} has the wrong checksum for {DOJO_TITLE}: install it under another name")
    if not found:
        raise ValueError(f"{source} holds no file of {DOJO_TITLE}")
    (home() / DOJO).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=home(), prefix=".") as scratch:
        for symbol, path in found.items():
            os.replace(shutil.copyfile(str(path), Path(scratch, symbol)), home() / DOJO / f"{symbol}.upf")
    return list(found)


def _publish(files: Iterable[Path], target: Path) -> None:
    """Copy files into a new folder, which appears whole or not at all."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".") as scratch:
        (new := Path(scratch, "table")).mkdir()
        for path in files:
            shutil.copyfile(path, new / path.name)
        new.rename(target)


def install(name: str, source: Path) -> list[str]:
    """Copy a folder's table, once every file in it has been read. Returns its elements."""
    if not source.is_dir():
        raise ValueError(f"{source} is no folder")
    if name == DOJO:
        return _install_dojo(source)
    if not is_name(name) or gth.is_table_name(name):
        raise ValueError(f"{name!r} cannot name a table: use letters and digits, and do not begin with gth")
    if (home() / name).exists():
        raise ValueError(f"a table {name!r} is installed already: choose another name, or delete {home() / name}")
    folder = Folder(source)
    symbols = sorted({upf.read(path).symbol for path in folder.files})
    _publish([*folder.files, *folder.hint_files], home() / name)
    return symbols
