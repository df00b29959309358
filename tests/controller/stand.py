"""A site for a PLC whose tags are in m3/h and bar, and `flowmod run` on it as a process of its own."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

M_PER_BAR = 10.1972
TAGS = {"flow": "Flow", "setpoint": "Setpoint", "pressure": "Outlet", "remote": "Remote", "heartbeat": "Beat"}


def write_site(folder, endpoint, opcua='security = "none"', mode="live", units="m3/h", **tags):
    """Its curve gives 30 m at 108 m3/h and 35 m at 144. There is no network file."""
    addresses = "\n".join(f'{role} = "nsu=urn:plc;s={name}"' for role, name in (TAGS | tags).items())
    (folder / "site.toml").write_text(f"""
[network]
inp = "absent.inp"
[limits]
min_pressure_m = 15
[[prv]]
name = "hill"
link = "p1"
min_m = 20
max_m = 45
safe_m = 38
flow_unit = "{units}"
pressure_unit = "bar"
[prv.tags]
{addresses}
[opcua]
endpoint = "{endpoint}"
timeout_s = 30
{opcua}
[status]
port = 0
[control]
mode = "{mode}"
period_s = 0.05
filter_s = 0
stale_s = 1
stop_s = 60
ramp_up_m_per_min = 600
ramp_down_m_per_min = 300
""")
    curves = [{"device": "hill", "input": ["hill"], "table": [[10, 20], [50, 40]]}]
    (folder / "curves.json").write_text(json.dumps({"format": 1, "curves": curves}))
    return folder / "site.toml"


def wait_for(condition, limit_s=90):
    deadline_s = time.monotonic() + limit_s
    while not condition():
        assert time.monotonic() < deadline_s, "it never came to pass"
        time.sleep(0.05)


@contextmanager
def running(site, *python_options):
    """Yields the process, with `said()` for what it has logged so far."""
    command = [sys.executable, *python_options, "-m", "flowmod", "run", site, "--plan", site.parent]
    log = site.with_suffix(".log")
    with log.open("w") as stream, subprocess.Popen(command, stderr=stream) as process:
        process.said = log.read_text
        try:
            yield process
        finally:
            process.kill()
            print(process.said()[-3000:])
    assert "Traceback" not in process.said()
