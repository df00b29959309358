from flowmod.curves.design.cases import make_cases
from flowmod.curves.design.closed_loop import ClosedLoopSimulator
from flowmod.curves.design.groundwork import lay_groundwork
from flowmod.curves.design.initial import InitialCurves
from flowmod.curves.design.inputs import find_specs
from flowmod.optimizer.day import optimize_day

BUSY_SECOND_DAY = "PATTERN days\n[PATTERNS]\ndays 0.3 0.6\n[TIMES]\nDURATION 48\nPATTERN TIMESTEP 24\n"


def test_valve_that_is_shut_today_is_not_asked_for_the_pressure_behind_it(street):
    site = street(network="source_heads_m = { r2 = -30 }", inp=BUSY_SECOND_DAY, today_m=65)
    plan = optimize_day(site, workers=1)
    with ClosedLoopSimulator(site) as simulator:
        ground = lay_groundwork(simulator, cases := make_cases(site, plan.today), plan, 1)
        specs = find_specs(simulator.plant(cases[0]))
    west, east = InitialCurves(site, specs, ground.optima, ground.today).fitted()["zone inflow"]
    assert west.top_m == 65  # on toward today's, for the flows of the second day
    assert east.top_m == east.bottom_m < plan.day.outlet_m["east"].min()
