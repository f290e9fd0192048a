"""What `ksafbb pseudo` does."""

from argparse import Namespace
from pathlib import Path

from ..pseudo import store
from ..pseudo.folder import Folder, upf_files


def _list() -> None:
    fetched, every = store.fetched(), store.dojo_registry()
    print(f"{'gth-pbe, ...':<14}PySCF's GTH tables: the default, which needs nothing")
    print(f"{store.DOJO:<14}{store.DOJO_TITLE}. {len(fetched)} of {len(every)} elements are here")
    for name in store.installed():
        path = store.home() / name
        print(f"{name:<13} installed: {' '.join(Folder(path).elements()) if upf_files(path) else 'nothing'}")
    print(f"\nTables are kept in {store.home()}, or where KSAFBB_CACHE says.")


def _fetch(names: list[str]) -> None:
    symbols = [name.capitalize() for name in names if name != store.DOJO] or list(store.dojo_registry())
    if unknown := [symbol for symbol in symbols if symbol not in store.dojo_registry()]:
        raise ValueError(f"only the table {store.DOJO!r} can be fetched, and it has no element {unknown[0]!r}")
    for symbol in symbols:
        print(store.dojo_file(symbol), flush=True)


def pseudo(arguments: Namespace) -> int:
    if arguments.action == "fetch":
        _fetch(arguments.names)
    elif arguments.action == "install":
        folder = Path(arguments.folder).expanduser()
        name = arguments.named or arguments.name or folder.resolve().name
        symbols = store.install(name, folder)
        print(f"Installed {len(symbols)} elements in {store.home() / name}: use them with --pseudo {name}")
    else:
        _list()
    return 0
