"""The sets of curves that tuning starts from."""

from collections.abc import Mapping, Sequence

import numpy as np

from flowmod.base.units import IDLE_LPS
from flowmod.curves.curve import Curve
from flowmod.curves.design.cases import DesignCase
from flowmod.curves.design.fitting import extended, gather, lifted_curve, paper_curve, with_values
from flowmod.curves.design.inputs import CurveSpec
from flowmod.curves.design.problem import DesignProblem
from flowmod.curves.design.result import Points
from flowmod.network.day import DayResults
from flowmod.network.project import Floats
from flowmod.network.regulators import WIDE_OPEN_M
from flowmod.optimizer.pool import process_map
from flowmod.optimizer.setpoints import OptimalSetpoints

FURTHER_KNOTS = 5
FITS_PER_WORKER = 3  # fewer take less time than a worker does to start
CLEARANCE_M = 1.0
KNOT_SPACING = 0.5  # of the gap between levels of demand

_Fit = tuple[CurveSpec, tuple[str, ...]]  # with the flows that the curve is to read


class InitialCurves:
    """The first curves, made from the optimal `plans` of some cases, and from `today`'s operation in all."""

    def __init__(
        self,
        site: DesignProblem,
        specs: Sequence[CurveSpec],
        plans: Mapping[DesignCase, OptimalSetpoints],
        today: Mapping[DesignCase, DayResults],
        workers: int = 1,
    ) -> None:
        self._site, self._plans, self._today = site, plans, today
        self._devices = {device.name: device for device in site.devices}
        self._specs, self._workers = specs, workers
        self._fitted: dict[str, list[Curve]] = {}

    def paper(self, plan: OptimalSetpoints) -> list[Curve]:
        return [paper_curve(device, plan) for device in self._site.devices]

    def fitted(self) -> dict[str, list[Curve]]:
        """A set for each choice of inputs that the site allows, by name, the likeliest first."""
        choice, specs = self._site.curves.input, self._specs
        if self._fitted:
            return self._fitted
        inputs: dict[str, list[_Fit]] = {}
        if choice != "own":
            inputs["zone inflow"] = [(spec, spec.inflow) for spec in specs]
        if choice == "own" or (choice == "auto" and any(s.inflow != (s.device,) for s in specs)):
            inputs["own flow"] = [(spec, (spec.device,)) for spec in specs]
        tasks = list(dict.fromkeys(task for each in inputs.values() for task in each))
        with process_map(self._fit, min(self._workers, len(tasks) // FITS_PER_WORKER)) as fit:
            curves = dict(zip(tasks, fit(tasks), strict=True))
        self._fitted = {name: [curves[task] for task in each] for name, each in inputs.items()}
        return self._fitted

    def as_today(self, today_m: Floats) -> list[Curve]:
        """Level at each device's highest setpoint today, which holds the floors if anything does.

        `today_m` is by step and device. One that is wide open gets a little more than its highest pressure.
        """
        curves, names = [], list(self._devices)
        for curve in next(iter(self.fitted().values())):
            highest_m = max(float(day.outlet_m[curve.device].max()) for day in self._today.values())
            level_m = float(today_m[:, names.index(curve.device)].max())
            if abs(level_m) >= WIDE_OPEN_M:
                level_m = highest_m + CLEARANCE_M * (self._devices[curve.device].kind == "prv")
            curves.append(with_values(curve, self._devices[curve.device], np.full(len(curve.table), level_m)))
        return curves

    def like(self, curves: Sequence[Curve]) -> tuple[Curve, ...]:
        """The fitted curves that read the same flows as these."""
        fitted = {(c.device, c.hours, c.input): c for found in self.fitted().values() for c in found}
        return tuple(fitted.get((c.device, c.hours, c.input), c) for c in curves)

    def points(self, curves: Sequence[Curve], *, paper: bool) -> tuple[Points, ...]:
        if paper:
            plans = dict([next(iter(self._plans.items()))])
            return tuple(gather(CurveSpec(c.device, (), (), c.input), c.input, plans) for c in curves)
        return tuple(gather(spec, c.input, self._plans) for spec, c in zip(self._specs, curves, strict=True))

    def _fit(self, task: _Fit) -> Curve:
        """Where a case has no optimum, as a fire has not, the curve runs on toward today's pressure."""
        spec, names = task
        device = self._devices[spec.device]
        points, dips = gather(spec, names, self._plans), self._site.curves.allow_dips
        spacing = KNOT_SPACING * np.diff(sorted({case.demand for case in self._today})).max(initial=0)
        curve = lifted_curve(device, spec, names, points, dips, spacing)
        for case, day in self._today.items():
            if (case.pattern is not None or not (case.between or case in self._plans)) and (
                steps := spec.steps(case, day.times_s)
            ):
                flow_lps = np.sum([day.flow_lps[name][steps] for name in names], axis=0).max()
                # Behind a shut valve the pressure is another's. To ask for it would open the valve.
                supplying = day.flow_lps[spec.device][steps] > IDLE_LPS / 10
                today_m = day.outlet_m[spec.device][steps].max(where=supplying, initial=0)
                curve = extended(curve, device, flow_lps, today_m, FURTHER_KNOTS)
        return curve
