"""The controller against a plant that is a dictionary, on a clock that is moved by hand."""

import math
import random
from collections import deque
from datetime import UTC, datetime
from itertools import pairwise

from flowmod.controller.history import Event
from flowmod.controller.loop import Controller
from flowmod.controller.ports import RawReadings
from flowmod.curves.curve import Curve
from flowmod.live.config import controller_config
from flowmod.site.model import Site

TABLE = ((10.0, 20.0), (50.0, 40.0))  # 30 L/s gives 30 m
NOON = datetime(2026, 6, 1, 12, tzinfo=UTC).timestamp()  # of a Monday
LISTENING_CYCLES = 2


def prv(name, **keys):
    return {"name": name, "link": name, "min_m": 15, "max_m": 45, "safe_m": 38} | keys


def tagged(name, *roles, **addresses):
    """A valve with a flow tag, a setpoint tag and these others."""
    tags = {role: f"s={name}.{role}" for role in ("flow", "setpoint", *roles)}
    return prv(name, tags=tags | addresses)


def curve(device, *inputs, table=TABLE, hours=(), **tables):
    return Curve(device, inputs or (device,), table, hours, **tables)


class ScriptedPlant:
    """The plant, the clock and the history of one controller. `values` is what the PLC really holds.

    `shown[key]` is a function from a true value to what is read, or to None for bad quality.
    """

    def __init__(self, devices=("a",), curves=None, unix_s=NOON, site=None, **control):
        keys = {
            "network": {"inp": "none.inp"},
            "limits": {"min_pressure_m": 15},
            "prv": [prv(device) if isinstance(device, str) else device for device in devices],
            "control": {"mode": "live", "filter_s": 0} | control,
        }
        self.config = controller_config(Site.model_validate(keys | (site or {})))
        self.names = [device.name for device in self.config.devices]
        self.curves = [curve(name) for name in self.names] if curves is None else curves
        self.now_s, self.offset_s = 0.0, unix_s
        first = {"remote": 1.0, "position": 1.0, "heartbeat": 0.0, "inlet": 70.0}
        self.values = {key: first.get(key[1], 30.0) for key, tag in self.config.tags.items() if tag.read}
        self.writes, self.records, self.refusing, self.links_down = [], [], {}, {}
        self.valves_follow = self.plc_counts = True
        self.keep = lambda metres: metres
        self.noise, self.shown, self.stamps, self.moduli, self.random = {}, {}, {}, {}, random.Random(1)
        self.restart()

    def restart(self, seed=1):
        self.controller = self.new_controller(self, seed)
        return self

    def new_controller(self, port, seed):
        controller = Controller(self.config, port, self, self.records.extend, seed)
        if self.curves:
            controller.set_plan(self.curves, "1", "first")
        return controller

    def monotonic_s(self):
        return self.now_s

    def unix_s(self):
        return self.now_s + self.offset_s

    async def sleep(self, seconds):
        self.now_s += seconds

    async def read(self):
        values = self.values
        for name in self.names:
            if self.plc_counts:
                values[name, "alive"] = self.now_s
            if self.valves_follow and (name, "setpoint") in values:
                values[name, "pressure"] = min(
                    values[name, "setpoint"], values.get((name, "inlet"), math.inf)
                )
        read = values | {key: values[key] + self.random.gauss(0, size) for key, size in self.noise.items()}
        read |= {key: show(read[key]) for key, show in self.shown.items()}
        good = {} if self.links_down else {key: value for key, value in read.items() if value is not None}
        return RawReadings(good, {}, self.links_down, self.stamps, moduli=self.moduli)

    async def write(self, values):
        for key, value in values.items():
            if key not in self.refusing:
                self.writes.append((key, value))
                value = value % self.moduli[key] if key in self.moduli else value
                self.values[key] = self.keep(value) if key[1] == "setpoint" else value
        return {key: self.refusing[key] for key in values if key in self.refusing}

    def run(self, seconds, each_cycle=None):
        period_s = self.config.control.period_s
        for _ in range(round(seconds / period_s)):
            self.now_s += period_s
            if each_cycle:
                each_cycle()
            finish(self.controller.cycle())
        return self

    def start(self):
        """Run until the controller has listened for another, and has begun to write."""
        return self.run((LISTENING_CYCLES + 1) * self.config.control.period_s)

    def late(self, seconds):
        """For `shown`: each value shows this much later."""
        past = deque()

        def show(value):
            past.append((self.now_s, value))
            while len(past) > 1 and past[1][0] <= self.now_s - seconds:
                past.popleft()
            return past[0][1]

        return show

    def every(self, seconds, until_s=math.inf):
        """For `shown`: telemetry that reports at this interval, and stops at a given time."""
        reported = {}

        def show(value):
            if not reported or (self.now_s % seconds < self.config.control.period_s and self.now_s < until_s):
                reported["value"] = value
            return reported["value"]

        return show

    def flow(self, **flows_lps):
        self.values |= {(name, "flow"): flow for name, flow in flows_lps.items()}
        return self

    def setpoint(self, name="a"):
        return self.values[name, "setpoint"]

    def written(self, role="setpoint", name="a"):
        return [value for key, value in self.writes if key == (name, role)]

    def view(self, name="a"):
        return self.controller.snapshot.devices[self.names.index(name)]

    def alarms(self):
        return {(alarm.kind, alarm.subject) for alarm in self.controller.alarms.active}

    def raised(self):
        """The kind of each alarm that has ever been raised."""
        return [r.kind for r in self.records if hasattr(r, "raised_s") and r.cleared_s is None]

    def events(self, kind):
        return [record for record in self.records if isinstance(record, Event) and record.kind == kind]


def finish(coroutine):
    """Nothing in a scripted plant waits, so a coroutine ends at its first step."""
    try:
        coroutine.send(None)
    except StopIteration:
        return
    raise AssertionError("it waited")


def is_ramp(setpoints, up_m=6 / 60, down_m=1 / 60):
    """Whether there are steps, and each keeps to the ramps."""
    steps = [after - before for before, after in pairwise(setpoints)]
    return bool(steps) and all(-down_m - 1e-5 <= step <= up_m + 1e-5 for step in steps)
