"""`md`: Born-Oppenheimer molecular dynamics, at constant energy or with a thermostat."""

from typing import Any

from ..parallel.processes import failing_together
from .dynamics.protocol import DynamicsOptions
from .dynamics.run import Dynamics, run_dynamics
from .request import FileName, FileNames, Request, given
from .system import System


def md(
    system: Any,
    *,
    steps: int | None = None,
    timestep: float | None = None,
    temperature: float | None = None,
    thermostat: str | None = None,
    coupling_time: float | None = None,
    stress: bool = False,
    primitive: bool = False,
    name: FileName = None,
    output: FileName = None,
    trajectory: FileName = None,
    plot: FileName = None,
    csv: FileName = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Dynamics:
    """Run molecular dynamics as `ksafbb md` does, with the same choice of k-mesh and smearing.

    A keyword wins over what a pw.x input states, and that over the default.

    Args:
        system: what `solve` takes, with any masses and velocities. It is not changed.
        steps: of the whole trajectory, an earlier run's included. By default 100.
        timestep: in fs. By default 2, or 0.5 with hydrogen or helium.
        temperature: in kelvin, of the thermostat and of the first velocities, which are drawn with `seed`.
        thermostat: "bussi", "nose-hoover", "langevin", "andersen" or "berendsen". By default "none".
        coupling_time: of the thermostat, in fs. By default 100.
        stress: whether to record the stress and the pressure at each step.
        primitive: whether to reduce the structure to its primitive cell first.
        name: writes all the command's files, and goes on from NAME.jsonl if that holds this trajectory.
        output, trajectory, plot, csv: each writes one file: the last structure, all steps, a plot and a table of them.
        max_seconds: after which the run saves and stops, so that the same call goes on.
        **options: those of `solve`, in atomic units.
    """
    with failing_together():
        files = FileNames(name, plot, csv, output, trajectory)
        request = Request(System.of(system, primitive), given(options), files, max_seconds)
        return run_dynamics(request, DynamicsOptions(steps, timestep, temperature, thermostat, coupling_time, stress))
