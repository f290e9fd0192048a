"""What a kernel reads must outlive its call, even if no cache holds it, as when two threads fill one at once."""

import weakref

import pytest
from systems import silicon

import ksafbb
from ksafbb.planewave.fields import fourier_plan, mesh_transforms, pair_transforms
from ksafbb.planewave.transforms import compiled


@pytest.mark.skipif(not compiled.library(), reason="the kernels have not been built")
def test_no_plan_is_freed_while_its_address_is_in_use(monkeypatch):
    in_use = {}  # for each object that has taken addresses, the plans behind them
    made = []

    def uncached(*arguments):
        plan = fourier_plan.FourierPlan(*arguments)
        made.append(weakref.ref(plan))
        return plan

    def checked(holder):
        build = holder.__init__

        def build_and_check(self, *arguments):
            first = len(made)
            given = [weakref.ref(plan) for plan in arguments[0]] if holder is pair_transforms._Workspace else []
            build(self, *arguments)
            in_use[holder] = weakref.ref(self), given + made[first:]

        monkeypatch.setattr(holder, "__init__", build_and_check)

    def check(_):
        for holder, (built, plans) in in_use.items():
            if built():
                assert len(plans) == 3 and all(plan() for plan in plans), holder
                seen.add(holder)

    holders, seen = {compiled._Tables, mesh_transforms._CompiledTransforms, pair_transforms._Workspace}, set()
    for module in compiled, mesh_transforms, pair_transforms:
        monkeypatch.setattr(module, "fourier_plan", uncached)
    for holder in holders:
        checked(holder)
    assert ksafbb.solve(silicon(), ecut=3, xc="pbe0", pseudo="gth-pbe", callback=check).converged
    assert seen == holders
