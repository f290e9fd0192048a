"""Whole arrays on three processes, for test_mpi.py. Each case asserts on every process."""

import os
import pickle
import resource
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from ase import Atoms
from systems import upf_files

import ksafbb
from ksafbb.io.checkpoint import file
from ksafbb.parallel import gathering
from ksafbb.parallel.layout import Layout
from ksafbb.parallel.processes import world

WORLD = world()


def matrices(count, *leading, rows=700):
    """Make the same matrices on every process, each with another number of rows."""
    generator = np.random.default_rng(count)
    return [generator.standard_normal((*leading, rows + index, 6)).view(complex) for index in range(count)]


def same(found, expected):
    return len(found) == len(expected) and all(map(np.array_equal, found, expected))


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def whole_arrays_on_any_nodes():
    one_node, two_nodes = WORLD.node, WORLD.split(WORLD.rank // 2)
    for node, has_shared_files in (one_node, True), (two_nodes, True), (one_node, False):
        for count in 1, 4:  # one pool, and three
            expected, layout = matrices(count), Layout(WORLD, count)
            with mock.patch.object(WORLD, "_node", node), mock.patch.dict(vars(os)):
                if not has_shared_files:
                    vars(os).pop("memfd_create", None)
                found = layout.whole(layout.mine(expected))
            if WORLD.rank == 1:
                found[0][:] = expected[0][:] = 0  # which the others must not see
            WORLD.join([])
            assert same(found, expected)


def unread_arrays_take_no_room():
    own, layout = [np.ones((1 << 21, 1))], Layout(WORLD, 3)
    before = resident()
    whole = layout.whole(own)
    assert resident() - before < own[0].nbytes / 2
    assert [block.sum() for block in whole] == [1 << 21] * 3


def kept_arrays_leave_file_descriptors_free():
    def descriptors():
        return len(os.listdir("/proc/self/fd"))

    expected, layout, before = matrices(3), Layout(WORLD, 3), descriptors()
    with mock.patch.object(gathering, "_MOST_MAPPINGS", 8):
        kept = [layout.whole(layout.mine(expected)) for _ in range(20)]
    assert all(same(found, expected) for found in kept) and descriptors() == before + 8
    kept.clear()
    assert descriptors() == before


def a_full_disk_leaves_no_process_waiting():
    expected, layout, courier = matrices(7), Layout(WORLD, 7), gathering.Courier(WORLD)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with courier.delivering():
        offered = courier.offer(layout.pieces(layout.mine(expected)))
        if WORLD.rank == 0:
            resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
            with pytest.raises(OSError, match="too large"):
                file.write(Path("full.h5"), "test", {"state": offered})
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert WORLD.join([WORLD.rank]) == [0, 1, 2] and not list(Path().glob("*full.h5*"))


def a_file_is_written_and_read_in_pieces():
    for count in 1, 7:
        expected, layout, courier = matrices(count, 2), Layout(WORLD, count), gathering.Courier(WORLD)
        with mock.patch.object(file, "_CHUNK", 1500), courier.delivering():
            _, first, second = (courier.offer(layout.pieces(layout.mine(expected))) for _ in range(3))
            if WORLD.rank == 0:
                file.write(Path("pieces.h5"), "test", {"state": {"second": second, "first": first}})
        assert all(same(entry, expected) for entry in file.read_together("pieces.h5", "state")[1][0].values())
        stored = file.read_together("pieces.h5", "state", left=["state/first"])[1][0]["first"]
        wanted = [(index, layout.rows(stored.shapes[index][-2])) for index in range(count)[layout.blocks]]
        assert same(file.read_rows("pieces.h5", stored, wanted), layout.mine(expected))
    with pytest.raises(FileNotFoundError):
        file.read_rows("missing.h5", stored, wanted)


def one_process_reads_the_result_alone():
    atoms = Atoms("Si", cell=[2.5, 2.6, 2.7], pbc=True)
    options = {"ecut": 4, "smearing": 0.02, "kmesh": (3, 3, 1), "pseudo": upf_files(Si="si_nc")}
    result = ksafbb.solve(atoms, **options, external=lambda points: 0.01 * points[..., 0])  # pickled by its values
    if WORLD.rank == 0:
        copy = pickle.loads(pickle.dumps(result))
        assert len(copy.mo_coeff) == len(result.kpts) > WORLD.size
        for orbitals in copy.mo_coeff:
            assert orbitals.conj().T @ orbitals == pytest.approx(np.eye(orbitals.shape[1]), abs=1e-10)


if __name__ == "__main__":
    gathering._WORTH_SHARING = 1
    whole_arrays_on_any_nodes()
    if sys.platform == "linux":
        unread_arrays_take_no_room()
        kept_arrays_leave_file_descriptors_free()
    a_full_disk_leaves_no_process_waiting()
    a_file_is_written_and_read_in_pieces()
    one_process_reads_the_result_alone()
