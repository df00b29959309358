"""What proven curves get before they are released: wider ends, their spare pressure and their ceiling."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flowmod.curves.curve import Curve, Table
from flowmod.curves.design.closed_loop import ClosedLoopRun
from flowmod.curves.design.fitting import lifted_above, widened
from flowmod.curves.design.gate import TrialOutcome
from flowmod.network.project import Floats

SPARE_KNOTS = CEILING_KNOTS = 8
UNREACHED_M = 0.3  # an outlet that is this far under its setpoint can give no more
MOST_SPARE_M = 50.0  # where every junction of a zone has a logger


def released(curves: Sequence[Curve], outcomes: Sequence[TrialOutcome]) -> tuple[Curve, ...]:
    """`outcomes` are those of these curves on every day of the gate."""
    runs, found = [(o.run, o.spare_m) for o in outcomes if o.run and o.spare_m is not None], []
    for curve in curves:
        flows_lps = np.concatenate([run.input_lps(curve) for run, _ in runs])
        whole = replace(
            widened(curve, flows_lps), ceiling=_ceiling(curve, flows_lps, [run for run, _ in runs])
        )
        if runs[0][1].size:
            j = list(runs[0][0].day.outlet_m).index(curve.device)
            spare_m = np.concatenate([by_device[run.steps(curve), j] for run, by_device in runs])
            knots = np.unique(np.linspace(*whole.designed_lps, SPARE_KNOTS).round(3)) + 0.0
            lowest_m = -lifted_above(knots, np.full(len(knots), -MOST_SPARE_M), flows_lps, -spare_m)
            lowest_m[lowest_m >= MOST_SPARE_M] = lowest_m.min()  # no step has such a flow
            metres = np.floor(100 * np.maximum(lowest_m, 0)) / 100
            whole = replace(whole, spare=tuple(zip(knots.tolist(), metres.tolist(), strict=True)))
        found.append(whole)
    return tuple(found)


def _ceiling(curve: Curve, flows_lps: Floats, runs: Sequence[ClosedLoopRun]) -> Table:
    """The lowest outlet pressures by flow, from the least flow at which one fell short of the curve."""
    outlet_m = np.concatenate([run.day.outlet_m[curve.device][run.steps(curve)] for run in runs])
    is_open = outlet_m < np.interp(flows_lps, *np.array(curve.table).T) - UNREACHED_M
    if not is_open.any():
        return ()
    flows_lps, outlet_m = flows_lps[is_open], outlet_m[is_open]
    knots = np.unique(np.linspace(flows_lps.min(), flows_lps.max(), CEILING_KNOTS).round(3)) + 0.0
    lowest_m = -lifted_above(knots, np.full(len(knots), -outlet_m.max()), flows_lps, -outlet_m)
    metres = np.floor(100 * np.maximum(np.minimum.accumulate(lowest_m), 0)) / 100
    return tuple(zip(knots.tolist(), metres.tolist(), strict=True))
