"""What `ksafbb pseudo` does."""

from argparse import Namespace
from pathlib import Path

from ..pseudo import store


def _list() -> None:
    print(f"{'gth-pbe, ...':<14}PySCF's GTH tables: the default, which needs nothing")
    for name, held in store.pseudo_tables().items():
        if store.is_published(name):
            title, count = store.PUBLISHED[name].title, len(store.dojo_registry(name))
            print(f"{name:<14}{title}. {len(held)} of {count} elements are here")
        else:
            print(f"{name:<13} installed: {' '.join(held) or 'nothing'}")
    print(f"\nTables are kept in {store.home()}, or where KSAFBB_CACHE says.")


def pseudo(arguments: Namespace) -> int:
    if arguments.action == "fetch":
        elements = [word.capitalize() for word in arguments.names if word not in store.PUBLISHED]
        for name in [word for word in arguments.names if word in store.PUBLISHED] or [store.DOJO]:
            held = store.pseudo_tables(name, elements=elements)[name]
            print(*(store.folder_of(name) / f"{symbol}.upf" for symbol in elements or held), sep="\n")
    elif arguments.action == "install":
        name = arguments.named or arguments.name or Path(arguments.folder).expanduser().resolve().name
        held = store.pseudo_tables(name, folder=arguments.folder)[name]
        print(f"Installed {len(held)} elements in {store.folder_of(name)}: use them with --pseudo {name}")
    else:
        _list()
    return 0
