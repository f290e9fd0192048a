"""What mpirun tells a process, read without starting MPI."""

import os


def _first_set(*names: str, default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def launched_processes() -> int:
    return _first_set("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", default=1)


def is_first_process() -> bool:
    return _first_set("OMPI_COMM_WORLD_RANK", "PMI_RANK", default=0) == 0
