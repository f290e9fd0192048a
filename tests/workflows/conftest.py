import json

import pytest
from systems import silicon

from ksafbb.cli import main
from ksafbb.workflows.outputs import Outputs


@pytest.fixture
def folder(tmp_path, monkeypatch, jobs, request):
    """A working folder with si.xyz. Plots are slow to draw, so they are empty files unless a test asks for them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ESPRESSO_PSEUDO", str(jobs.parent / "pseudos"))
    if "real_plots" not in request.fixturenames:
        monkeypatch.setattr(
            Outputs, "write_plot", lambda outputs, *_, role="plot": outputs.write(role, lambda path: None)
        )
    silicon().write("si.xyz")
    return tmp_path


@pytest.fixture
def real_plots():
    """Lets `folder` draw the plots."""


@pytest.fixture
def command(capsys):
    """Runs a command with --json, and returns that JSON. `log` then holds its standard error."""

    def command(*arguments, status=0):
        command.status = main([*map(str, arguments), "--json"])
        output, command.log = capsys.readouterr()
        assert status in (None, command.status), command.log
        return output and json.loads(output)

    return command
