"""Reads a process's rank from what its launcher put in the environment, without starting MPI.

Slurm's own counts, such as SLURM_NTASKS and SLURM_PROCID, make no rank: a batch script has them too.
"""

import os

# The variable for the rank, and those for the number of ranks. An mpirun within a Slurm step inherits the step's
# variables, so its own come first.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", ("OMPI_COMM_WORLD_SIZE",)),  # Open MPI
    ("MV2_COMM_WORLD_RANK", ("MV2_COMM_WORLD_SIZE",)),  # MVAPICH
    ("PMI_RANK", ("PMI_SIZE",)),  # MPICH, Intel MPI and srun --mpi=pmi2
    ("PMI_ID", ("MPI_LOCALNRANKS",)),  # MPICH's mpiexec -pmi-port, which counts one node alone
    ("PMIX_RANK", ("SLURM_STEP_NUM_TASKS", "MPI_LOCALNRANKS")),  # srun --mpi=pmix: PMIx has no variable for the size
)


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def _is_typed_into_a_step() -> bool:
    """Detect a command typed into `srun --pty bash`. That shell is a rank, and hands its variables on."""
    from_shell = _number("SLURM_TASK_PID") not in (None, os.getpid())
    return "SLURM_PTY_PORT" in os.environ and from_shell and os.isatty(0)


def _place() -> tuple[int, int]:
    """Return the rank, and the number of ranks."""
    for rank_name, size_names in _LAUNCHERS:
        rank = _number(rank_name)
        size = next(filter(None, map(_number, size_names)), None)
        if rank is None and (size is None or not size_names[0].endswith("_SIZE")):
            continue
        if not rank and rank_name.startswith("PMI") and _is_typed_into_a_step():
            break
        return rank or 0, max(size or 1, (rank or 0) + 1)
    return 0, 1


def launched_processes() -> int:
    return _place()[1]


def launched_rank() -> int:
    return _place()[0]


def is_first_process() -> bool:
    return launched_rank() == 0
