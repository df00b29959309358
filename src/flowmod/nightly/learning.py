"""From the history to the calibrated site that tomorrow's plan is made for."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, get_args
from zoneinfo import ZoneInfo

import pandas as pd

from flowmod.calibration.calibrate import NETWORK_FILE, TooFewReadingsError, calibrate
from flowmod.calibration.corrections import RISE, corrected_site
from flowmod.calibration.operation import COVERED
from flowmod.calibration.result import CalibratedModel
from flowmod.calibration.screening import screen
from flowmod.history.readings import Readings, readings_of
from flowmod.network.hydraulics import Hydraulics
from flowmod.network.zones import find_zones
from flowmod.nightly.night_flow import NightFlow, night_flow_alarms, night_flows
from flowmod.nightly.observed import Observed
from flowmod.output.console import Progress
from flowmod.output.files import write_json
from flowmod.plan.build import Learn
from flowmod.site.model import Site
from flowmod.site.nightly_settings import Weekday

LEARNED, LEARNED_FORMAT = "learned.json", 2
RANGE_DEVIATIONS, MOST_RANGE = 2.0, 0.6  # of demand, for a site that trusts its model
ALARMED_FINDINGS = ("change", "shut", "hours")


@dataclass(frozen=True)
class Remembered:
    """What an earlier plan knew, and the latest readings may no longer show."""

    today_m: Mapping[str, list[float]] = field(default_factory=dict)  # how devices ran before flowmod
    loggers: Sequence[str] = ()  # those that have checked a plan
    today_rise_m_per_lps: Mapping[str, float] = field(default_factory=dict)  # as in Ensemble


@dataclass(frozen=True)
class LearnedSite:
    """What the history says of a site, for one day's plan."""

    filed: Site  # as the user wrote it
    day: date
    notes: list[str]
    remembered: Remembered  # to hand on
    calibration: CalibratedModel | None = None
    night_flows: Sequence[NightFlow] = ()
    burst_days: Sequence[date] = ()
    flow_lps: pd.DataFrame = field(default_factory=pd.DataFrame)  # as read, by step and name

    @property
    def site(self) -> Site:
        """The one to plan for."""
        if not self.calibration:
            return self.filed
        site, variation = self.calibration.site, self.calibration.ensemble.variation
        seen = min(round(RANGE_DEVIATIONS * math.hypot(variation.day, variation.step), 2), MOST_RANGE)
        if not site.curves.trust_model or seen <= site.curves.demand_range:
            return site
        return site.model_copy(update={"curves": site.curves.model_copy(update={"demand_range": seen})})

    @property
    def learner(self) -> Learn | None:
        """What make_plan takes as `learn`."""
        calibration = self.calibration
        return (lambda *_: (self.site, calibration.evidence())) if calibration else None

    @property
    def lost_loggers(self) -> list[str]:
        """Those that checked an earlier plan, and cannot check this one."""
        read = [logger.name for logger in self.calibration.loggers] if self.calibration else []
        return [name for name in self.remembered.loggers if name not in read]

    @property
    def alarms(self) -> dict[str, str]:
        drift = "; ".join(_drift(self))
        return ({"model_drift": drift} if drift else {}) | night_flow_alarms(self.night_flows)

    def highest_lps(self, names: Sequence[str]) -> float:
        """The most that these flows were read at together; infinite if they never were."""
        total_lps = self.flow_lps.reindex(columns=list(names)).dropna().sum(axis=1)
        return float(total_lps.max()) if len(total_lps) else math.inf

    def write(self, folder: Path) -> None:
        """Put learned.json beside the plan that was made from it."""
        found = self.calibration.summary() if self.calibration else {}
        content = {
            "format": LEARNED_FORMAT,
            "day": str(self.day),
            "days": found.get("days", []),
            "zones": found.get("zones", []),
            "loggers": found.get("loggers", []),
            "checked_by": self.remembered.loggers,
            "site": found.get("site", {})
            | {"today_m": self.remembered.today_m, RISE: self.remembered.today_rise_m_per_lps},
            "filed_today_m": _filed_today_m(self.filed),
            "night_flows": [
                asdict(night) | {"risen_since": night.risen_since and str(night.risen_since)}
                for night in self.night_flows
            ],
            "burst_days": list(map(str, self.burst_days)),
            "notes": self.notes,
            "alarms": self.alarms,
        }
        write_json(folder / LEARNED, content)


def coming_day(site: Site, now: datetime) -> date:
    """The date that has most of the next 24 hours."""
    return (now + timedelta(hours=12)).astimezone(ZoneInfo(site.control.timezone)).date()


def learn(
    site: Site,
    observed: Observed,
    day: date,
    folder: Path,
    earlier: Remembered | None = None,
    progress: Progress | None = None,
) -> LearnedSite:
    """Calibrate, if there are enough good days, and write calibrated.inp into the folder."""
    nightly, earlier, notes = site.nightly, earlier or Remembered(), []
    if observed.burst_days:
        notes.append(f"Left out for a burst or fire alarm: {', '.join(map(str, observed.burst_days))}.")
    readings = readings_of(observed.means, site).means(site.step_s, site.control.timezone)
    learned = LearnedSite(site, day, notes, earlier, burst_days=observed.burst_days)
    if readings.times_s.empty:
        notes.append("There is no history to learn from, so the model is used as it is.")
        return learned

    good = _good_days(readings, site)[-nightly.learn_days :]
    like = [other for other in good if _is_weekend(other, site) == _is_weekend(day, site)]
    like = like if len(like) >= nightly.min_days else good
    try:
        if len(good) < nightly.min_days:
            raise TooFewReadingsError
        calibration = calibrate(
            corrected_site(site, {"today_m": earlier.today_m}),
            _controlled_for_good(readings),
            folder,
            progress=progress,
            since=good[0],
            most_days=2 * nightly.learn_days,
            is_like=like.__contains__,
            most_unexplained_m=nightly.max_margin_m,
            now=datetime.combine(day, datetime.min.time(), ZoneInfo(site.control.timezone)),
        )
    except TooFewReadingsError:
        notes.append(f"Too little history: fewer than {nightly.min_days} good days, so the model is used.")
        return learned
    notes += _notes(calibration, site, day, like)
    remembered = Remembered(
        {**earlier.today_m, **calibration.site_corrections["today_m"]},
        sorted({*earlier.loggers, *(logger.name for logger in calibration.loggers)}),
        rises := {**earlier.today_rise_m_per_lps, **calibration.site_corrections[RISE]},
    )
    calibration = replace(calibration, ensemble=replace(calibration.ensemble, today_rise_m_per_lps=rises))
    nights = _night_flows(site, readings)
    return replace(
        learned,
        remembered=remembered,
        calibration=calibration,
        night_flows=nights,
        flow_lps=readings.flow_lps,
    )


def remembered_by(site: Site, state: Path) -> Remembered:
    """From the newest stored plan that has learned anything, as far as the site is still the same."""
    plans = sorted((state / "plans").glob("[0-9]*"), reverse=True)
    found = next(filter(None, map(_stored, plans)), {})
    filed_m, named = _filed_today_m(site), {logger.name for logger in site.logger}
    then_m = found.get("filed_today_m", filed_m)
    today_m, rises = (found.get("site", {}).get(key, {}) for key in ("today_m", RISE))
    same = [name for name in filed_m if then_m.get(name) == filed_m[name]]
    return Remembered(
        {name: today_m[name] for name in same if name in today_m},
        [name for name in found.get("checked_by", ()) if name in named],
        {name: rises[name] for name in same if name in rises},
    )


def learned_site(site: Site, plan: Path) -> Site:
    """The calibrated site that a stored plan was made for, or the site itself if that plan had none."""
    if (plan / NETWORK_FILE).is_file() and (found := _stored(plan)):
        return corrected_site(site, found["site"], plan / NETWORK_FILE)
    return site


def _stored(plan: Path) -> dict[str, Any]:
    """The content of learned.json or, for a plan of `optimize --history`, the like of it."""
    try:
        if (plan / LEARNED).is_file():
            found = json.loads((plan / LEARNED).read_bytes())
            return found if found["format"] == LEARNED_FORMAT else {}
        found = json.loads((plan / "summary.json").read_bytes())["calibration"]
        return {"site": found["site"], "checked_by": [logger["name"] for logger in found["loggers"]]}
    except (OSError, ValueError, LookupError, TypeError):
        return {}


def _filed_today_m(site: Site) -> dict[str, list[Any]]:
    return {
        device.name: [*device.today_pattern_m] if device.today_pattern_m else [device.today_m]
        for device in site.devices
    }


def _is_weekend(day: date, site: Site) -> bool:
    return get_args(Weekday)[day.weekday()] in site.nightly.weekend


def _good_days(readings: Readings, site: Site) -> list[date]:
    """The dates that have a flow or a pressure in most of their hours."""
    read = pd.concat([readings.flow_lps, readings.pressure_m], axis=1).notna().any(axis=1).to_numpy()
    local = readings.local_times(site.control.timezone)[read]
    hours = pd.Series(local.hour).groupby(local.date).nunique()
    return list(hours.index[hours >= COVERED * min(len(site.times_s), 24)])


def _controlled_for_good(readings: Readings) -> Readings:
    """A device that flowmod has let go of stays at flowmod's last setpoint, which is not how it was run."""
    return replace(readings, controlled=readings.controlled.cummax())


def _night_flows(site: Site, readings: Readings) -> list[NightFlow]:
    flows = screen(replace(readings, pressure_m=readings.pressure_m * math.nan), site).readings
    read = [name for name in flows.flow_lps if flows.flow_lps[name].count()]
    with Hydraulics(site) as hydraulics:
        zones = [(z.feeds, z.exits) for z in find_zones(hydraulics, bounds=read) if z.feeds and not z.sources]
    return night_flows(flows.step_means(), zones, site.control.timezone, site.nightly.night_rise_lps)


def _notes(calibration: CalibratedModel, site: Site, day: date, like: Sequence[date]) -> Iterator[str]:
    kind = "weekend days" if _is_weekend(day, site) else "weekdays"
    if any(_is_weekend(other, site) != _is_weekend(day, site) for other in like):
        kind = f"days of either kind, for lack of {kind}"
    days, after = calibration.days, calibration.after
    yield f"Calibrated to the readings from {days[0]} to {days[-1]}, with the demand of {kind}."
    if after:
        yield f"The calibrated model is {after.rmse_m:.2f} m from the loggers (RMSE)."
    for zone in calibration.zones:
        if zone.filed_lps:
            yield f"Zone {zone.name}: {zone.demand_lps / zone.filed_lps:.0%} of the model's demand."
    found = [finding.message for finding in calibration.findings]
    faults = [f.sentence(site.control.timezone) for f in calibration.faults if f.kind != "gap"]
    yield from dict.fromkeys([*found, *faults, *calibration.warnings])


def _drift(learned: LearnedSite) -> Iterator[str]:
    if lost := learned.lost_loggers:
        names = ", ".join(f'"{name}"' for name in lost)
        yield f"no setpoint is lowered while {names} has no good readings; mend it, or remove it"
    if not (calibration := learned.calibration):
        return
    for finding in calibration.findings:
        if finding.kind in ALARMED_FINDINGS:
            yield finding.message[0].lower() + finding.message[1:].rstrip(".")
    far_m, places = learned.filed.nightly.drift_m, []
    for logger in calibration.loggers:
        if abs(logger.offset_m) > far_m:
            side = "below" if logger.offset_m > 0 else "above"
            places.append(f'{abs(logger.offset_m):.1f} m {side} "{logger.name}"')
        elif logger.after and logger.after.rmse_m > far_m:
            places.append(f'{logger.after.rmse_m:.1f} m from "{logger.name}"')
    if places:
        yield f"the model is {', '.join(places)}; check the logger, its height and its node"
