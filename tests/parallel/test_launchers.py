"""Each launcher's environment, as its manual or its source gives it."""

import os

import pytest

from ksafbb.parallel.launcher import is_first_process, launched_processes

ALLOCATION = {"SLURM_JOB_ID": 7, "SLURM_NTASKS": 8, "SLURM_NPROCS": 8}
BATCH = ALLOCATION | {"SLURM_PROCID": 0, "SLURM_LOCALID": 0, "SLURM_TASK_PID": 1}


def step(rank, size=4):
    return BATCH | {"SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": size, "SLURM_PROCID": rank}


def pmi(rank, size=4):
    return {"PMI_RANK": rank, "PMI_SIZE": size, "PMI_FD": 9}


def open_mpi(rank):
    return {"OMPI_COMM_WORLD_RANK": rank, "OMPI_COMM_WORLD_SIZE": 4, "PMIX_RANK": rank}


LAUNCHERS = {
    "Open MPI": open_mpi,
    "MPICH": lambda rank: pmi(rank) | {"MPI_LOCALNRANKS": 2},
    "MPICH with a port": lambda rank: {"PMI_ID": rank, "PMI_PORT": "node:1", "MPI_LOCALNRANKS": 4},
    "Intel MPI": lambda rank: pmi(rank) | {"I_MPI_ROOT": "intel", "MPI_LOCALNRANKS": 2},
    "MVAPICH": lambda rank: {"MV2_COMM_WORLD_RANK": rank, "MV2_COMM_WORLD_SIZE": 4},
    "srun with PMI-2": lambda rank: step(rank) | pmi(rank),
    "srun with PMIx": lambda rank: step(rank) | {"PMIX_RANK": rank, "PMIX_NAMESPACE": "slurm.pmix.7.0"},
    "Open MPI's daemons under srun": lambda rank: step(1, 2) | pmi(1, 2) | open_mpi(rank),
    "MPICH's proxies under srun": lambda rank: step(1, 2) | {"PMIX_RANK": 1} | pmi(rank),
    "srun from an interactive shell": lambda rank: step(rank) | pmi(rank) | {"SLURM_PTY_PORT": 1},
}


@pytest.fixture
def place_in(monkeypatch):
    def place(variables, terminal=False):
        monkeypatch.setattr(os, "environ", {name: str(value) for name, value in variables.items()})
        monkeypatch.setattr(os, "isatty", lambda _: terminal)
        found = launched_processes(), is_first_process()
        monkeypatch.undo()
        return found

    return place


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_every_rank_knows_its_place(launcher, place_in):
    assert [place_in(LAUNCHERS[launcher](rank)) for rank in range(4)] == [(4, True)] + [(4, False)] * 3


@pytest.mark.parametrize("variables", [{}, ALLOCATION, BATCH, step(2), step(0, 1) | pmi(0, 1), {"PMI_SIZE": ""}])
def test_a_plain_process_is_no_rank(variables, place_in):
    assert place_in(variables) == (1, True)


@pytest.mark.parametrize("interface", [pmi(0), {"PMIX_RANK": 0}])
def test_a_command_typed_into_a_slurm_shell_is_no_rank(interface, place_in):
    shell = step(0) | interface | {"SLURM_PTY_PORT": 1, "SLURM_TASK_PID": os.getpid() + 1}
    assert place_in(shell, terminal=True) == (1, True)
    assert place_in(shell | {"SLURM_TASK_PID": os.getpid()}, terminal=True) == (4, True)
