"""PySCF makes the class of a decorated mean field at run time, so pickle cannot name it. It can name the parts."""

import sys
from typing import Any

from pyscf import lib


def parts_of(cls: type) -> Any:
    """The class itself if it has a name, or else its name and the parts of its bases."""
    is_named = getattr(sys.modules.get(cls.__module__), cls.__qualname__, None) is cls
    if is_named or "__name_mixin__" not in vars(cls) or len(cls.__bases__) < 2:
        return cls
    return cls.__name__, [parts_of(base) for base in cls.__bases__]


def _class_of(parts: Any) -> type:
    if isinstance(parts, type):
        return parts
    name, bases = parts
    return lib.make_class(tuple(map(_class_of, bases)), name)


def blank(parts: Any) -> Any:
    return object.__new__(_class_of(parts))
