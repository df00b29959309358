from flowmod.curves.design.groundwork import lay_groundwork
from flowmod.curves.design.initial import InitialCurves
from flowmod.optimizer.day import optimize_day

BUSY_SECOND_DAY = "PATTERN days\n[PATTERNS]\ndays 0.3 0.6\n[TIMES]\nDURATION 48\nPATTERN TIMESTEP 24\n"


def test_valve_that_is_shut_today_is_not_asked_for_the_pressure_behind_it(street):
    site = street(network="source_heads_m = { r2 = -30 }", inp=BUSY_SECOND_DAY, today_m=65)
    plan = optimize_day(site, workers=1)
    ground = lay_groundwork(site, plan.today, lambda _: plan)
    west, east = InitialCurves(site, ground.specs, ground.optima, ground.today).fitted()["zone inflow"]
    assert west.top_m == 65  # on toward today's, for the flows of the second day
    assert east.top_m == east.bottom_m < plan.day.outlet_m["east"].min()
