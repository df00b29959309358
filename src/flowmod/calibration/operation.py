"""How the devices are really run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flowmod.calibration.fit import ModelFit
from flowmod.calibration.gauged import GaugedNetwork
from flowmod.calibration.observations import GUESS_DOUBT, HELD_M, Observations
from flowmod.network.model import Bools
from flowmod.network.project import Floats
from flowmod.network.regulators import WIDE_OPEN_M

OPEN_SCATTER_M, OPEN_LOSS_M = 0.5, 5.0  # the most by which a valve that is wide open may seem to lose head
LEAST_READINGS = 12
TODAY_DAYS = 7  # the latest days that show how a device is run
COVERED = 0.75  # the share of the day's hours that must have readings
FIXED_M = 0.5  # a device whose usual day spans less is run at one pressure
DISAGREES_M = 1.0
BUSY = 0.7  # the quantile of flow above which head loss is judged
RISE_DEVIATIONS = 3.0  # for an outlet to count as following its flow


@dataclass(frozen=True)
class DeviceToday:
    """A device's outlet pressure by step: as the site has it, and as it is run."""

    name: str
    filed_m: Floats
    found_m: Floats
    gauged: bool  # False where it is inferred from the loggers
    rise_m_per_lps: float = 0.0  # above found_m, at more than the usual flow

    @property
    def is_fixed(self) -> bool:
        return bool(np.ptp(self.found_m) < FIXED_M)

    @property
    def disagrees(self) -> bool:
        return bool(abs(self.found_m - self.filed_m).mean() > DISAGREES_M)


def find_open_valves(fit: ModelFit) -> list[int]:
    """The regulators that the site has wide open, and whose readings show no regulation either."""
    network, rows, found = fit.parameters.network, fit.rows, []
    for r, device in enumerate(network.model.controls):
        counted = filed_open(network, rows, r) & rows.regulating[:, r]
        flow_m3s = fit.states.flow_m3s[network.core_link[device.link]]
        counted &= flow_m3s > 0.05 * flow_m3s.max()  # a valve that has shut itself holds back any head
        if device.kind != "prv" or counted.sum() < LEAST_READINGS:
            continue
        loss_m = fit.states.unknowns[r, counted]
        terms = np.column_stack([np.ones(counted.sum()), (flow_m3s[counted] / flow_m3s.max()) ** 2])
        at_rest_m, with_flow_m = slopes = np.linalg.lstsq(terms, loss_m)[0]
        # A regulator gives up loss as the flow rises. A wrong source head or a rough main does not.
        steady = np.std(loss_m - terms @ slopes) < OPEN_SCATTER_M + 0.1 * abs(with_flow_m)
        if steady and with_flow_m > -OPEN_SCATTER_M - 0.3 * abs(at_rest_m) and at_rest_m < OPEN_LOSS_M:
            found.append(r)
    return found


def filed_open(network: GaugedNetwork, rows: Observations, regulator: int) -> Bools:
    """By reading, whether a device would be wide open or shut if it is run as the site says."""
    today, name = network.today, network.model.controls[regulator].name
    return np.asarray((today.lift_m[name] > -HELD_M)[rows.step] & ~rows.controlled[:, regulator])


def with_open_valves(network: GaugedNetwork, rows: Observations, regulators: Sequence[int]) -> Observations:
    regulating, values = rows.regulating.copy(), rows.values.copy()
    for r in regulators:
        g = next(g for g, gauge in enumerate(network.gauges) if gauge.link == network.regulators[r])
        regulating[:, r] &= ~filed_open(network, rows, r)
        values[~regulating[:, r] & (rows.doubt[:, g] > 1), g] = np.nan  # no setpoint says what it delivers
    return replace(rows, regulating=regulating, values=values)


def devices_today(fit: ModelFit, rows: Observations) -> list[DeviceToday]:
    """The devices for which the readings show a setting. Those taken under flowmod's control show none."""
    parameters, found = fit.parameters, []
    network = parameters.network
    settings_m = dict(
        zip(parameters.setting_gauges.tolist(), fit.values[parameters.part["setting"]], strict=True)
    )
    for r, device in enumerate(network.model.controls):
        g = next(g for g, gauge in enumerate(network.gauges) if gauge.link == device.link)
        filed_m = network.today_m[device.name]
        filed_m = np.where(abs(filed_m) < WIDE_OPEN_M, filed_m, network.today.outlet_m[device.name])
        if g in settings_m:
            if abs(settings_m[g]) > FIXED_M / 2:
                found.append(DeviceToday(device.name, filed_m, filed_m + settings_m[g], gauged=False))
            continue
        own = rows.take(
            ~rows.controlled[:, r] & np.isfinite(rows.values[:, g]) & (rows.doubt[:, g] < GUESS_DOUBT)
        )
        own = own.take(np.isin(own.date, np.unique(own.date)[-TODAY_DAYS:]))
        if own.regulating[:, r].any() and covers_the_day(own, network.steps):
            usual = own.usual_day(network.places("meter"))
            found_m = np.interp(range(network.steps), usual.step, usual.values[:, g], period=network.steps)
            rise = _rise_m_per_lps(network, own, device.name, g)
            found.append(DeviceToday(device.name, filed_m, found_m, gauged=True, rise_m_per_lps=rise))
    return found


def _rise_m_per_lps(network: GaugedNetwork, rows: Observations, device: str, outlet: int) -> float:
    """How the outlet follows the device's flow in its busier hours, apart from the clock and the date."""
    meters = [g for g in network.places("meter") if network.gauges[g].name == device]
    if not meters:
        return 0.0
    read = pd.DataFrame(rows.values[:, [meters[0], outlet]], [rows.step, rows.date]).dropna()
    usual_lps = read[0].groupby(level=0).transform("median")
    read = read[usual_lps >= usual_lps.quantile(BUSY)]
    freedom = len(read)
    for level in (0, 1):
        groups = read.groupby(level=level)
        read, freedom = read - groups.transform("mean"), freedom - groups.ngroups
    flow_lps, outlet_m = read.to_numpy().T
    if freedom < LEAST_READINGS or not flow_lps.any():
        return 0.0
    slope = flow_lps @ outlet_m / (flow_lps @ flow_lps)
    doubt = np.sqrt(((outlet_m - slope * flow_lps) ** 2).sum() / freedom / (flow_lps @ flow_lps))
    return round(float(slope), 4) if slope > RISE_DEVIATIONS * doubt else 0.0


def covers_the_day(rows: Observations, steps: int) -> bool:
    return len(np.unique(rows.step * 24 // steps)) >= COVERED * min(steps, 24)
