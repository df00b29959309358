"""`flowmod run` with a pump schedule, against an OPC UA server."""

from flowmod.controller.pump_schedule import PumpSchedule, write_schedule
from flowmod.nightly.link_statuses import read_link_statuses
from tests.controller.stand import running, wait_for

SITE = """
[network]
inp = "absent.inp"
[limits]
min_pressure_m = 15
[opcua]
endpoint = "{endpoint}"
timeout_s = 30
security = "none"
[status]
port = 0
[control]
mode = "live"
period_s = 0.05
[schedule]
min_run_minutes = 60
max_starts = 2
tags = {{ active = "nsu=urn:plc;s=Beat" }}
[[schedule.pump]]
link = "p"
tags = {{ command = "nsu=urn:plc;s=Setpoint" }}
[[schedule.tank]]
node = "t"
tags = {{ level = "nsu=urn:plc;s=Outlet" }}
"""


def test_run_and_starts_outlast_a_kill_and_a_new_plan(plc, tmp_path):
    (site := tmp_path / "site.toml").write_text(SITE.format(endpoint=plc.endpoint))
    state = tmp_path / "site.state"
    plc.set("Outlet", 3.0)

    def plan(setting):
        schedule = PumpSchedule(0, {"p": [(0, setting)]}, {"t": [3, 3]}, {"t": 1}, start_unix_s=0)
        write_schedule(tmp_path / "schedule.json", schedule)

    plan(1.0)
    with running(site):
        wait_for(lambda: plc.written("Setpoint") and read_link_statuses(state))
    wait_for(lambda: plc.connections == 0)
    plan(0.0)
    plc.writes.clear()
    with running(site):
        wait_for(lambda: 1 in plc.written("Beat"))
    assert set(plc.written("Setpoint")) == {1}
    assert len(read_link_statuses(state)["p"].starts_unix_s) == 1
