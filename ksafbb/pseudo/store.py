"""The tables that are kept on this machine by name: PseudoDojo's, which are fetched, and those that are installed."""

import contextlib
import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from . import gth, upf
from .folder import Folder, upf_files

DOJO = "dojo"
_DOJO_ADDRESS = "https://raw.githubusercontent.com/PseudoDojo"
_TIMEOUT = 30  # seconds


class Published(NamedTuple):
    title: str
    commit: str  # with its repository


PUBLISHED = {
    DOJO: Published(
        "PseudoDojo 0.4.1: norm-conserving, PBE, scalar relativistic, standard",
        "ONCVPSP-PBE-SR/823b18f7701b6303e0e69114eaa645173f706600",
    ),
    "dojo-fr": Published(
        "PseudoDojo: norm-conserving, PBE, fully relativistic, standard",
        "ONCVPSP-PBE-FR/777dce9786644b83e6c3686f1a24e06c21f141d5",
    ),
    "dojo-pbesol": Published(
        "PseudoDojo: norm-conserving, PBEsol, scalar relativistic, standard",
        "ONCVPSP-PBEsol-SR/a548e87ee70237ee42caa602abef395edead1d8b",
    ),
}


@cache
def dojo_registry(table: str = DOJO) -> dict[str, dict[str, Any]]:
    """Return each element's SHA-256 and PseudoDojo's `normal` hint for ecut (van Setten et al., 2018)."""
    return json.loads(Path(__file__).with_name(f"{table}.json").read_text())


def home() -> Path:
    if chosen := os.environ.get("KSAFBB_CACHE"):
        return Path(chosen).expanduser()
    import platformdirs

    return Path(platformdirs.user_cache_dir("ksafbb"))


def is_name(name: str) -> bool:
    return re.fullmatch(r"[A-Za-z][\w.+-]{0,60}", name) is not None and not name.lower().startswith("gth")


def installed() -> list[str]:
    return sorted(path.name for path in home().glob("*") if path.is_dir() and is_name(path.name) and path.name != DOJO)


def is_published(name: str) -> bool:
    """Tell whether a name stands for a table of PseudoDojo. One that release 0.1.0 installed keeps its name."""
    return name == DOJO or (name in PUBLISHED and not (home() / name).is_dir())


def folder_of(name: str) -> Path:
    """Return the folder in which a table is kept."""
    return home() / DOJO / name if name != DOJO and is_published(name) else home() / name


def _is_dojos(path: Path, symbol: str, table: str) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == dojo_registry(table)[symbol]["sha256"]


def fetched(table: str = DOJO) -> list[str]:
    return [symbol for symbol in dojo_registry(table) if _is_dojos(folder_of(table) / f"{symbol}.upf", symbol, table)]


def dojo_file(symbol: str, table: str = DOJO) -> Path:
    """Return an element's file, and fetch it unless the cache holds it whole. pooch checks each download."""
    if symbol not in dojo_registry(table):
        raise ValueError(f"the table {table!r} has no pseudopotential for the element {symbol}")
    path = folder_of(table) / f"{symbol}.upf"
    if _is_dojos(path, symbol, table):
        return path
    import pooch

    variable = f"KSAFBB_{table.upper().replace('-', '_')}_URL"
    mirror = os.environ.get(variable) or os.environ.get("KSAFBB_DOJO_URL")
    address = f"{(mirror or f'{_DOJO_ADDRESS}/{PUBLISHED[table].commit}').rstrip('/')}/{symbol}/{symbol}_std.upf"
    log = pooch.get_logger()
    level = log.level
    log.setLevel("WARNING")
    try:
        checksum = "sha256:" + dojo_registry(table)[symbol]["sha256"]
        pooch.retrieve(address, checksum, path.name, path.parent, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT))
    except (OSError, ValueError) as error:
        if isinstance(error, ValueError) and "hash" in str(error):
            advice = f": {variable} must name a mirror of {table!r}" * bool(mirror)
            raise ValueError(f"{address} has the wrong checksum, and was not kept{advice}") from None
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"HTTP status {status}" if status else getattr(error, "strerror", None) or type(error).__name__
        raise ValueError(
            f"cannot fetch {address} into {path.parent} ({cause}): on a machine without a network, "
            f"use `ksafbb pseudo install {table} FOLDER`"
        ) from None
    finally:
        log.setLevel(level)
    with contextlib.suppress(OSError):  # a download is private to its user, and a cache may serve a group
        path.chmod(path.parent.stat().st_mode & 0o666)
    return path


def _install_dojo(source: Path, table: str) -> list[str]:
    """Copy PseudoDojo's files into the cache, from a flat folder or from a clone of its repository."""
    import tempfile

    found, title = {}, PUBLISHED[table].title
    for symbol in dojo_registry(table):
        names = (f"{symbol}.upf", f"{symbol}.UPF", f"{symbol}_std.upf", f"{symbol}/{symbol}_std.upf")
        if present := [source / name for name in names if (source / name).is_file()]:
            found[symbol] = next((path for path in present if _is_dojos(path, symbol, table)), None)
            if found[symbol] is None:
                raise ValueError(f"{present[0]} has the wrong checksum for {title}: install it under another name")
    if not found:
        raise ValueError(f"{source} holds no file of {title}")
    folder_of(table).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=home(), prefix=".") as scratch:
        for symbol, path in found.items():
            os.replace(shutil.copyfile(str(path), Path(scratch, symbol)), folder_of(table) / f"{symbol}.upf")
    return list(found)


def _publish(files: Iterable[Path], target: Path) -> None:
    """Copy files into a new folder, which appears whole or not at all."""
    import tempfile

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
    if is_published(name):
        return _install_dojo(source, name)
    if not is_name(name) or gth.is_table_name(name):
        raise ValueError(f"{name!r} cannot name a table: use letters and digits, and do not begin with gth")
    if (home() / name).exists():
        raise ValueError(f"a table {name!r} is installed already: choose another name, or delete {home() / name}")
    folder = Folder(source)
    symbols = sorted({upf.read(path).symbol for path in folder.files})
    _publish([*folder.files, *folder.hint_files], home() / name)
    return symbols


def _fetch(table: str, elements: Iterable[str] | None) -> None:
    if not is_published(table):
        own = f"is installed in {home() / table}" if (home() / table).is_dir() else "is none of them"
        raise ValueError(f"only PseudoDojo's tables {', '.join(PUBLISHED)} can be fetched, and {table!r} {own}")
    symbols = [symbol.capitalize() for symbol in elements or dojo_registry(table)]
    if unknown := [symbol for symbol in symbols if symbol not in dojo_registry(table)]:
        raise ValueError(f"{unknown[0]!r} is no element of {table!r}, and none of the tables {', '.join(PUBLISHED)}")
    for symbol in symbols:
        dojo_file(symbol, table)


def pseudo_tables(
    name: str | None = None, *, elements: Iterable[str] | None = None, folder: str | os.PathLike[str] | None = None
) -> dict[str, list[str]]:
    """List, fetch or install tables of pseudopotentials, as `ksafbb pseudo` does.

    Args:
        name: a table of PseudoDojo to download, or the name under which `folder` is installed.
        elements: those to download. By default the whole table is.
        folder: a folder of UPF files to copy. Without `name`, the table takes the folder's.

    Returns:
        The elements that this machine now holds of each table.
    """
    if folder is not None:
        if elements is not None:
            raise ValueError("elements selects what is downloaded, and cannot go with folder")
        source = Path(folder).expanduser()
        install(name or source.resolve().name, source)
    elif name is not None or elements is not None:
        _fetch(name or DOJO, elements.split() if isinstance(elements, str) else elements)
    own = {table: Folder(home() / table).elements() if upf_files(home() / table) else [] for table in installed()}
    return {table: fetched(table) for table in PUBLISHED if is_published(table)} | own
