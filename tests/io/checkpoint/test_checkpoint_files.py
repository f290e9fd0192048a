"""What a save must keep: the file's permissions, and every signal."""

import os
import signal
import threading

import numpy as np
import pytest

from ksafbb.io.checkpoint import file
from ksafbb.io.checkpoint.saver import Saver


@pytest.fixture
def path(tmp_path):
    file.write(tmp_path / "run.h5", "test", {"fingerprint": "mine", "data": np.arange(3)})
    return tmp_path / "run.h5"


def save(path):
    saver = Saver(path, "test")
    saver.claim("mine", scanning=False)
    saver.save(0, lambda: {"data": np.arange(4)})


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o444])
def test_a_save_keeps_the_mode(mode, path):
    path.chmod(mode)
    save(path)
    assert path.stat().st_mode & 0o777 == mode and len(file.read(path, "data")[1][0]) == 4


def test_a_new_file_follows_the_umask(path):
    (other := path.with_name("other")).touch()
    assert path.stat().st_mode == other.stat().st_mode


def test_a_save_keeps_the_group(path):
    groups = set(os.getgroups() if os.geteuid() else [1, 2]) - {path.stat().st_gid}
    if not groups:
        pytest.skip("this user has one group")
    os.chown(path, -1, min(groups))
    save(path)
    assert path.stat().st_gid == min(groups)


def test_a_save_keeps_extended_attributes(path):
    try:
        os.setxattr(path, "user.project", b"water")
    except (OSError, AttributeError):
        pytest.skip("this file system has no extended attributes")
    save(path)
    assert os.getxattr(path, "user.project") == b"water"


class Signalling:
    """Raises the signal in a finaliser, where Python would drop a handler's exception."""

    def __init__(self, number):
        self.number = number

    def __del__(self):
        signal.raise_signal(self.number)


@pytest.mark.parametrize("step", ["_get", "_put"])
@pytest.mark.parametrize(
    ("number", "error"),
    [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit), (signal.SIGALRM, TimeoutError)],
)
def test_a_signal_within_hdf5_reaches_the_caller(step, number, error, path, monkeypatch):
    def handler(*_):
        raise error

    before, stock, previous = path.read_bytes(), getattr(file, step), signal.signal(number, handler)
    monkeypatch.setattr(file, step, lambda *arguments: (Signalling(number), stock(*arguments))[1])
    try:
        with pytest.raises(error):
            save(path)
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, previous)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_another_thread_can_save(path):
    (thread := threading.Thread(target=save, args=[path])).start()
    thread.join()
    assert len(file.read(path, "data")[1][0]) == 4


def test_a_full_disk_is_named_though_hdf5_reads_back_what_was_lost(path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            file.write(path, "test", {"state": {name: [np.ones((120, 14)), np.ones(9)] * 280 for name in "ab"}})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(file.read(path, "data")[1][0]) == 3
