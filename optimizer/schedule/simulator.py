"""A day in EPANET, under a schedule or under the file's own controls."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flowmod.base.daytime import DAY_S
from flowmod.network import toolkit as en
from flowmod.network.project import Floats, Project
from flowmod.optimizer.schedule.problem import SchedulingProblem
from flowmod.optimizer.schedule.regulation import RegulatedSolver
from flowmod.optimizer.schedule.schedule import Schedule
from flowmod.optimizer.schedule.switches import link_actions

UNBALANCED_ERROR = 0.05  # EPANET's relative change in flow, above which a step has no solution
EXTRA_TRIALS = 10  # with valve states held, where the file would halt


@dataclass(frozen=True)
class NetworkReading:
    """The network at one time, or with a row for each of several times."""

    level_m: Floats
    inflow_m3s: Floats  # by tank
    source_m3s: Floats
    power_kw: Floats  # by pump
    pump_lps: Floats
    efficiency: Floats
    speed: Floats  # 0 while it is off
    pressure_m: Floats  # by watched junction


@dataclass(frozen=True)
class ScheduleRun:
    """A day in EPANET, step by step.

    What is read at a time holds until the next; the last time is the day's end.
    """

    times_s: Floats
    readings: NetworkReading
    others: Floats  # the status and setting of each link that still has the file's controls
    unbalanced_s: tuple[int, ...]  # when EPANET found no solution
    step_cost: Floats  # of power, by step and pump
    step_m3: Floats  # by step and source
    water_cost: float
    charged_kw: Floats  # by step and charged supply
    demand_cost: float
    device_settings: Sequence[Mapping[str, float]]  # by time, of the devices that follow curves

    @property
    def cost(self) -> float:
        return float(self.step_cost.sum()) + self.water_cost + self.demand_cost

    @property
    def peak_kw(self) -> Floats:
        """By charged supply."""
        return np.asarray(self.charged_kw.max(axis=0))

    @property
    def step_kwh(self) -> Floats:
        return np.asarray(self.readings.power_kw[:-1] * np.diff(self.times_s)[:, None] / 3600)

    @property
    def energy_kwh(self) -> Floats:
        return np.asarray(self.step_kwh.sum(axis=0))

    def totals(self, by_step: Floats, times_s: Floats) -> Floats:
        """The sums of a figure by step between each of these times and the next."""
        running = np.vstack([np.zeros(by_step.shape[1]), np.cumsum(by_step, axis=0)])
        return np.diff(self.between(running, times_s), axis=0)

    def between(self, by_time: Floats, times_s: Floats) -> Floats:
        """A figure that changes evenly between EPANET's times, at these times."""
        columns = [np.interp(times_s, self.times_s, column) for column in by_time.T]
        return np.array(columns).reshape(-1, len(times_s)).T


class NetworkReader:
    """Reads tanks, sources, pumps and pressures from a project that has been solved."""

    def __init__(self, scheduling: SchedulingProblem, project: Project, junctions: Sequence[str]) -> None:
        self.project = project
        self._tanks = [(project.node(tank.name), tank.floor_m) for tank in scheduling.tanks]
        self._stores = [node for node, _ in self._tanks] + [project.node(name) for name in scheduling.sources]
        self._buffer = en.doubleArray(project.node_count)
        self._pressures_m = np.frombuffer(self._buffer)  # a view of it
        self._pumps = [project.link(pump) for pump in scheduling.pumps]
        self._junctions = np.array([project.node(name) - 1 for name in junctions], dtype=int)

    def levels_m(self) -> list[float]:
        ph = self.project.ph
        return [en.getnodevalue(ph, node, en.HEAD) - floor_m for node, floor_m in self._tanks]

    def read(self) -> NetworkReading:
        ph, count = self.project.ph, len(self._tanks)
        inflows = np.array([en.getnodevalue(ph, i, en.DEMAND) / 1000 for i in self._stores])
        power, flow, efficiency, speed = np.array([self._duty(i) for i in self._pumps]).reshape(-1, 4).T
        en.getnodevalues(ph, en.PRESSURE, self._buffer)
        return NetworkReading(
            level_m=np.array(self.levels_m()),
            inflow_m3s=inflows[:count],
            source_m3s=-inflows[count:],
            power_kw=power,
            pump_lps=flow,
            efficiency=efficiency,
            speed=speed,
            pressure_m=self._pressures_m[self._junctions],
        )

    def _duty(self, pump: int) -> tuple[float, float, float, float]:
        """Its power, flow, efficiency and speed."""
        ph, value = self.project.ph, en.getlinkvalue
        if not (speed := value(ph, pump, en.SETTING)):
            return 0.0, 0.0, 0.0, 0.0
        return value(ph, pump, en.ENERGY), value(ph, pump, en.FLOW), value(ph, pump, en.PUMP_EFFIC), speed


class ScheduleSimulator:
    """A project on which days are run, as often as wanted."""

    def __init__(self, scheduling: SchedulingProblem, project: Project, junctions: Sequence[str]) -> None:
        self.scheduling, self.project = scheduling, project
        ph = project.ph
        self._reader = NetworkReader(scheduling, project, junctions)
        self.days = 0  # that were run
        self._kept_controls = en.getcount(ph, en.CONTROLCOUNT)
        self._others = sorted({link for link, _ in link_actions(project)})
        self.other_links = [project.link_id(link) for link in self._others]
        # Where the file would halt on a step without a solution, we go on and mark the step.
        halts = en.getoption(ph, en.UNBALANCED) < 0
        self._most_trials = en.getoption(ph, en.TRIALS) if halts else np.inf
        if halts:
            en.setoption(ph, en.UNBALANCED, EXTRA_TRIALS)

    def steps(
        self,
        schedule: Schedule | None,
        solver: RegulatedSolver | None,
        before_step: Callable[[int], None] | None = None,
    ) -> Iterator[int]:
        """Solve a day, and give each step's time while the project holds that step's solution.

        With no schedule the file's controls run, and with no solver the devices stay as they are.
        """
        self.days += 1
        ph, second = self.project.ph, 0
        for i in range(en.getcount(ph, en.CONTROLCOUNT), self._kept_controls, -1):
            en.deletecontrol(ph, i)
        if schedule:
            add_timers(self.scheduling, self.project, schedule)
        with self.project.solving():
            en.openH(ph)
            try:
                en.initH(ph, en.INITFLOW)
                while True:
                    if before_step:
                        before_step(second)
                    if solver:
                        solver.solve()
                    else:
                        en.runH(ph)
                    yield second
                    if not (span_s := en.nextH(ph)):
                        return
                    second += span_s
            finally:
                en.closeH(ph)

    def levels_m(
        self, schedule: Schedule, times_s: Floats, before_step: Callable[[int], None] | None = None
    ) -> Floats:
        """By time and tank. It reads nothing else, and so is quicker than `run`."""
        solver = RegulatedSolver(self.scheduling, self.project)
        rows = [(second, *self._reader.levels_m()) for second in self.steps(schedule, solver, before_step)]
        steps_s, *columns = np.array(rows).T
        return np.array([np.interp(times_s, steps_s, column) for column in columns]).T

    def run(self, schedule: Schedule | None = None, *, as_today: bool = False) -> ScheduleRun:
        """With no schedule, the file's controls."""
        solver = None if as_today else RegulatedSolver(self.scheduling, self.project)
        times, readings, others, unbalanced, settings = [], [], [], [], []
        for second in self.steps(schedule, solver):
            times.append(second)
            settings.append(dict(solver.settings) if solver else {})
            readings.append(self._reader.read())
            others.append([self._position(link) for link in self._others])
            if not self._balanced() or (solver and not solver.settled):
                unbalanced.append(second)
        times_s = np.minimum(np.array(times, dtype=float), DAY_S)
        day = NetworkReading(
            **{name: np.array([vars(r)[name] for r in readings]) for name in vars(readings[0])}
        )
        spans_s = np.diff(times_s)[:, None]
        cost = day.power_kw[:-1] * self.scheduling.mean_prices(times_s) * spans_s / 3600
        drawn_m3 = day.source_m3s[:-1] * spans_s
        water_cost = float(np.maximum(drawn_m3, 0).sum(axis=0) @ self.scheduling.cost_per_m3)
        charges = self.scheduling.charges
        charged_kw = day.power_kw[:-1] @ charges.members
        return ScheduleRun(
            times_s=times_s,
            readings=day,
            others=np.array(others),
            unbalanced_s=tuple(unbalanced),
            step_cost=cost,
            step_m3=drawn_m3,
            water_cost=water_cost,
            charged_kw=charged_kw,
            demand_cost=charges.cost(charged_kw.max(axis=0)),
            device_settings=settings,
        )

    def _position(self, link: int) -> tuple[float, float]:
        return en.getlinkvalue(self.project.ph, link, en.STATUS), en.getlinkvalue(
            self.project.ph, link, en.SETTING
        )

    def _balanced(self) -> bool:
        ph = self.project.ph
        trials, error = en.getstatistic(ph, en.ITERATIONS), en.getstatistic(ph, en.RELATIVEERROR)
        return bool(trials <= self._most_trials and error <= UNBALANCED_ERROR)


def add_timers(scheduling: SchedulingProblem, project: Project, schedule: Schedule) -> None:
    for switch, line in zip(scheduling.switches, schedule.changes_by_link, strict=True):
        for second, setting in line:
            en.addcontrol(
                project.ph, en.TIMER, project.link(switch.link), switch.epanet_setting(setting), 0, second
            )
