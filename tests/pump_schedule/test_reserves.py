"""Reserves on days of varying demand, judged by running plan.inp in EPANET with other demands."""

import os
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from flowmod.network import toolkit as en
from flowmod.network.ensemble import DemandVariation, Ensemble
from flowmod.optimizer.schedule.problem import InitialState, build_problem
from flowmod.optimizer.schedule.reserves import TIMES_S, check_reserves, level_deviations, size_buffer
from flowmod.optimizer.schedule.schedule import Schedule
from flowmod.optimizer.schedule.simulator import ScheduleSimulator
from flowmod.pump_schedule.build import varying_days
from flowmod.site.model import load_site

RESERVE = '[[schedule.tank]]\nnode = "low"\nmin_level_m = 1.0'
CALIBRATED = '[curves]\nmodel_quality = "calibrated"\nreliability = 0.98'


def lowest_m(inp, tank, demand):
    ph = en.createproject()
    en.open(ph, str(inp), os.devnull, "")
    en.setoption(ph, en.DEMANDMULT, demand)
    en.openH(ph)
    en.initH(ph, 0)
    levels_m, span_s = [], 1
    while span_s:
        en.runH(ph)
        levels_m.append(en.getnodevalue(ph, en.getnodeindex(ph, tank), en.PRESSURE))
        span_s = en.nextH(ph)
    en.deleteproject(ph)
    return min(levels_m)


def test_reserve_outlasts_a_thirsty_day_unless_the_model_is_trusted(hilltop, planned):
    site = hilltop(RESERVE, tables=CALIBRATED)
    trusting = planned(site)
    assert trusting.summary["reserves"] is None
    assert lowest_m(trusting.out / "plan.inp", "low", 1.12) < 0.9

    day = planned(site, "--earlier", trusting.out, "--from", "00:00", varying=True)
    assert lowest_m(day.out / "plan.inp", "low", 1.12) > 1.0
    assert day.summary["reserves"]["held_by_tank"]["low"] >= 0.98
    assert day.summary["tanks"]["tower"]["buffer_m"] == 0
    assert 'most often "tower"; give it min_level_m' in day.result.stderr

    again = planned(site, "--from", "12:00", "--levels", "low=2.5,tower=2", varying=True)
    assert (again.summary["adapted"], again.summary["reserves"]) == (True, None)
    buffers_m = [each.summary["tanks"]["low"]["buffer_m"] for each in (day, again)]
    assert np.ptp(buffers_m) < 0.001
    assert again.pressure["low"][-1] > 1.0 + buffers_m[0] - 0.05
    assert again.summary["epanet_days"] < trusting.summary["epanet_days"]


def test_buffer_is_the_water_that_the_calibrated_networks_draw_beyond_the_model(hilltop):
    site = load_site(hilltop(RESERVE, tables=CALIBRATED))
    scheduling, junctions = build_problem(site, site.schedule, InitialState()), varying_days(site).network
    steady = DemandVariation(day=0, step=0, local=0)
    thirsty = Ensemble(1, demand=np.full((1, len(junctions.junction_ids)), 1.1, np.float32), variation=steady)
    days, all_off = varying_days(site, thirsty), Schedule.of([[(0, 0.0)]] * len(scheduling.switches))
    deviations_m = level_deviations(scheduling, all_off, days, stream=0)
    with scheduling.open(released=True) as project:
        drawn_m = (
            3.0 - ScheduleSimulator(scheduling, project, ()).levels_m(all_off, np.array([6 * 3600.0]))[0, 0]
        )
    assert size_buffer(scheduling, deviations_m, days)[6] == pytest.approx([1.1 * 0.1 * drawn_m, 0], rel=0.02)
    watched = replace(days, max_drift_m={"low": 0.05})
    assert size_buffer(scheduling, deviations_m, watched).max() == 0.05


@pytest.mark.parametrize(("planned_m", "held"), [(2.0, 1.0), (1.5, 0.5)])
def test_reserve_of_a_watched_tank_must_last_until_the_controller_acts(hilltop, planned_m, held):
    site = load_site(hilltop(RESERVE))
    scheduling = build_problem(site, site.schedule, InitialState())
    run = SimpleNamespace(times_s=TIMES_S, readings=SimpleNamespace(level_m=np.full((73, 2), planned_m)))
    falls_m = np.array([0.3, 1.6])[:, None, None] * np.outer(np.linspace(0, 1, 73), [1, 0])
    check = check_reserves(scheduling, run, -falls_m, replace(varying_days(site), max_drift_m={"low": 1.0}))
    assert (check.reserves_held, check.drifted, check.reserves_held_until_drift) == (0.5, 0.5, held)
