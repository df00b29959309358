"""One night's part of a large move between two sets of curves.

Standard library only, for the controller-only install.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from flowmod.curves.curve import Curve
from flowmod.nightly.distance import curves_before, on_flows_of

SLACK_M = 0.01  # so that rounding never takes a move past its limit


def with_limited_fall(live: Sequence[Curve], wanted: Sequence[Curve], most_m: float) -> list[Curve]:
    """The wanted curves, raised wherever they are more than most_m under the live ones."""
    limited, most_m = [], max(most_m - SLACK_M, 0)
    for curve in wanted:
        bounds = [on_flows_of(curve, old) for old in curves_before(live, curve)]
        flows = {flow for flow, _ in curve.table}
        flows |= {flow for old in bounds for flow, metres in old.table if metres - most_m > curve.at(flow)}
        table = ((q, max([curve.at(q), *(old.at(q) - most_m for old in bounds)])) for q in sorted(flows))
        limited.append(replace(curve, table=tuple(table)))
    return limited


def with_limited_rise(live: Sequence[Curve], wanted: Sequence[Curve], most_m: float) -> list[Curve]:
    """The live curves, raised toward the wanted ones by at most most_m, and nowhere lowered."""
    limited, most_m = [], max(most_m - SLACK_M, 0)
    for curve in wanted:
        bounds = [on_flows_of(curve, old) for old in curves_before(live, curve)]
        table = []
        for q in sorted({flow for each in (curve, *bounds) for flow, _ in each.table}):
            raised_m = min([curve.at(q), *(old.at(q) + most_m for old in bounds)])
            table.append((q, max([raised_m, *(old.at(q) for old in bounds)])))
        limited.append(replace(curve, table=tuple(table), spare=()))
    return limited


def with_limited_unseen_rise(
    live: Sequence[Curve],
    wanted: Sequence[Curve],
    most_m: float,
    highest_lps: Callable[[Sequence[str]], float],
) -> list[Curve]:
    """The wanted curves, at most most_m over the live ones at flows above the highest that was read.

    That end of a curve rests on a few random steps, and swings from night to night. It should not make a plan
    wait. A curve that rises further at a flow that was read stays as it is.
    """
    limited = []
    for curve in wanted:
        seen_lps = min(highest_lps(curve.input), curve.designed_lps[1])
        table = sorted((dict(curve.table) | {seen_lps: curve.at(seen_lps)}).items())
        (capped,) = with_limited_rise(live, [replace(curve, table=tuple(table))], most_m)
        cut = [q for q, metres in capped.table if metres < curve.at(q) - SLACK_M / 2]
        if cut and cut[0] > seen_lps:
            curve = replace(curve, table=tuple((q, min(m, curve.at(q))) for q, m in capped.table))
        limited.append(curve)
    return limited
