"""The one rule for trust: every value that is read is checked here for quality, plausibility and age.

Nothing else in the controller looks at raw readings.
"""

import math
from dataclasses import dataclass

from flowmod.base.units import IDLE_LPS
from flowmod.controller.config import ControllerConfig
from flowmod.controller.freshness import AGE_LIMIT_IN_REPORTS, Freshness
from flowmod.controller.plausibility import PHYSICAL_RANGES, Range
from flowmod.controller.ports import HEARTBEAT_MODULUS, CycleTime, Key, RawReadings

CHECK_UNITS = "flowmod check --connect suggests a unit or scale"

# What these hold changes by itself, so a rest says something. Other values rest for months.
_MEASURED = ("flow", "pressure", "inlet")
# A write shows whether these still follow the PLC, so they can be used while its counter stands still.
_WRITTEN_OR_SWITCHED = ("setpoint", "feedback", "heartbeat", "remote", "alive")
_OF_THE_PUMP_PLC = ("level", "running", "commandable", "command")
_READ_BACK = ("setpoint", "feedback")
_ANY_NUMBER = (-1e30, 1e30)
_LEAST_DOUBTFUL_REST_S, _LEAST_DOUBTFUL_SLOW_REST_S = 120.0, 600.0
_DEADBAND_RESTS = 3  # a meter with a deadband may rest this many times as long as the default frozen_s


@dataclass(frozen=True, slots=True)
class SensorFault:
    """Why a value cannot be trusted, and since when on the monotonic clock."""

    why: str
    since_s: float
    value: float | None = None  # what was read, if it is a number that cannot be right
    is_commissioning: bool = False  # it has never been right, so its address, unit or scale is suspect


class _Channel:
    """What is known of one tag."""

    def __init__(self, key: Key, config: ControllerConfig) -> None:
        name, role = self.key = key
        self.tag, control = config.tags[key], config.control
        self.source = "" if role in _OF_THE_PUMP_PLC else name
        noun = role if role in (*_MEASURED, "position", "level") else f"{role} tag"
        self.title = f'the {noun} of "{name}"' if name else f"the {noun}"
        self.needs_counter = role not in _WRITTEN_OR_SWITCHED
        self.physical = PHYSICAL_RANGES.get(role, _ANY_NUMBER)
        self.expected: Range | None = None
        self.has_been_right = False
        self.doubted_s = math.inf  # when a noisy meter began a rest that is not yet long enough to be a fault
        self.failed: Range | None = None  # the range of a trial that it failed; another plan does not mend it
        is_logger = role == "pressure" and any(logger.name == name for logger in config.loggers)
        # A flow or an outlet gauge that has once been right can take any value in a fire or a failure.
        self.is_always_bounded = is_logger or role in _READ_BACK
        self.must_move = is_logger or role == "flow"  # a valve holds its outlet steady on purpose
        self.freshness = (
            Freshness(control.period_s, control.stale_s, self.tag.to_raw) if role in _MEASURED else None
        )


class TrustedReadings:
    """A cycle's readings after the checks. Each tag that is read is in either `values` or `faults`."""

    def __init__(self, config: ControllerConfig) -> None:
        self._control = control = config.control
        self._channels = {key: _Channel(key, config) for key, tag in config.tags.items() if tag.read}
        self._counters = {
            key[0]: Freshness(control.period_s, control.stale_s)
            for key in self._channels
            if key[1] == "alive"
        }
        self._signs_of_life: dict[str, list[Freshness]] = {name: [c] for name, c in self._counters.items()}
        for channel in self._channels.values():
            if channel.freshness:
                self._signs_of_life.setdefault(channel.source, []).append(channel.freshness)
        self._readings = RawReadings({})
        self._counted_s: dict[str, float] = {}
        self.values: dict[Key, float] = {}
        self.faults: dict[Key, SensorFault] = {}

    def expect(self, key: Key, expected: Range, *, anew: bool = False) -> None:
        """Say what a tag can hold. With `anew`, it has to show again that it is right."""
        if channel := self._channels.get(key):
            channel.expected = expected
            if anew:
                channel.has_been_right, channel.failed = False, None

    def update(self, readings: RawReadings, now: CycleTime) -> None:
        now_s, self._readings = now.monotonic_s, readings
        halted = self._halted_sources(now_s)
        values, faults, read, stamps_s = {}, {}, readings.values, readings.source_times_s
        usable: list[tuple[_Channel, float]] = []
        for key, channel in self._channels.items():
            value, freshness = read.get(key), channel.freshness
            if value is None:
                why = readings.faults.get(key, "has no good value")
                earlier = self.faults.get(key)
                if earlier and earlier.is_commissioning:  # a gap does not mend a wrong unit
                    faults[key] = earlier
                else:
                    since_s = halted.get(channel.source, now_s) if channel.needs_counter else now_s
                    faults[key] = SensorFault(f"{channel.title} {why}", since_s)
            elif fault := _implausible(channel, value, now_s):
                faults[key] = fault
            else:
                if freshness:
                    freshness.see(value, stamps_s.get(key), now_s)
                usable.append((channel, value))
                continue
            if freshness:
                freshness.is_interrupted = True
        for channel, value in usable:
            if halted and channel.needs_counter and channel.source in halted:
                why = f"{channel.title} is frozen: the PLC's counter has stopped"
                faults[channel.key] = SensorFault(why, halted[channel.source])
            elif channel.freshness and (too_old := self._too_old(channel, channel.freshness, now_s)):
                faults[channel.key] = too_old
            else:
                values[channel.key] = value
        for key, fault in faults.items():
            if (earlier := self.faults.get(key)) and earlier.since_s < fault.since_s:
                faults[key] = SensorFault(fault.why, earlier.since_s, fault.value, fault.is_commissioning)
        self.values, self.faults = values, faults

    def freshness(self, key: Key) -> Freshness:
        """For a flow or a pressure."""
        freshness = self._channels[key].freshness
        assert freshness
        return freshness

    def interval_s(self, key: Key) -> float:
        """The time between a flow's or a pressure's reports, as set or as seen. 0 if it is read live."""
        channel = self._channels[key]
        stated_s = channel.tag.update_s or (channel.tag.max_age_s or 0.0) / AGE_LIMIT_IN_REPORTS
        return stated_s or (channel.freshness and channel.freshness.interval_s) or 0.0

    def is_current(self, key: Key, now_s: float) -> bool:
        """Whether a trusted flow or pressure is known to be of this moment, and not just not yet too old."""
        freshness, counter = self.freshness(key), self._counters.get(key[0])
        if now_s - freshness.changed_s > freshness.longest_rest_s(is_gauge=key[1] != "flow"):
            return False
        if counter is None:
            return True
        return bool(counter.gaps_s) and now_s - counter.changed_s <= AGE_LIMIT_IN_REPORTS * min(
            counter.gaps_s
        )

    def overdue_s(self, key: Key, now_s: float) -> float:
        """For how long a flow has been due to change. It may be frozen, or rest within a deadband."""
        freshness, interval_s = self.freshness(key), self.interval_s(key)
        rest_s = now_s - freshness.changed_s
        least_s = _LEAST_DOUBTFUL_SLOW_REST_S if interval_s else _LEAST_DOUBTFUL_REST_S
        if not (rest_s > least_s and self._control.frozen_s and (interval_s or freshness.is_measured)):
            return 0.0
        usual_s = max(least_s, AGE_LIMIT_IN_REPORTS * max(interval_s, freshness.longest_gap_s))
        return max(rest_s - usual_s, 0.0) if abs(freshness.value) > IDLE_LPS else 0.0

    def doubted_since_s(self, key: Key) -> float:
        """Since when a flow that has now failed may have been frozen; infinite if it was moving."""
        return self._channels[key].doubted_s

    def resolution(self, key: Key) -> float:
        """The step in which a tag moves, or 0 if none is known."""
        return self._readings.resolutions.get(key) or self._channels[key].tag.resolution

    def source_time_s(self, key: Key) -> float | None:
        """When the source says that it took the reading, by a clock that may be wrong."""
        return self._readings.source_times_s.get(key)

    def modulus(self, key: Key) -> int:
        """What a heartbeat is written modulo."""
        return self._readings.moduli.get(key, HEARTBEAT_MODULUS)

    def _halted_sources(self, now_s: float) -> dict[str, float]:
        """The sources whose counter has stood still, or been no number, for too long; and since when."""
        halted, stale_s = {}, self._control.stale_s
        for name, counter in self._counters.items():
            count = self._readings.values.get((name, "alive"), math.nan)
            if not math.isfinite(count):
                counter.is_interrupted = True
                if now_s - (counted_s := self._counted_s.setdefault(name, now_s)) > stale_s:
                    halted[name] = counted_s
                    continue
            else:
                self._counted_s[name] = now_s
                counter.see(count, None, now_s)
            if (rest_s := now_s - counter.changed_s) > 0:
                limit_s = self._channels[name, "alive"].tag.max_age_s or max(
                    stale_s, AGE_LIMIT_IN_REPORTS * min(list(counter.gaps_s)[-2:], default=0.0)
                )
                if rest_s > limit_s:
                    halted[name] = counter.changed_s
        return halted

    def _too_old(self, channel: _Channel, freshness: Freshness, now_s: float) -> SensorFault | None:
        control, rest_s = self._control, now_s - freshness.changed_s
        if not rest_s:
            channel.doubted_s = channel.doubted_s if freshness.is_wild else math.inf
            return None
        is_gauge = channel.key[1] != "flow"
        if not is_gauge and self._control.frozen_s and freshness.is_resting_unusually(now_s):
            channel.doubted_s = min(channel.doubted_s, freshness.changed_s)
        # A shut valve's meter rests at zero, so zero is left to the checks of a curve's input.
        is_idle = not is_gauge and abs(freshness.value) <= IDLE_LPS
        limit_s = channel.tag.max_age_s or (freshness.age_limit_s if control.frozen_s else None)
        if (
            limit_s
            and now_s - freshness.reported_s > limit_s
            and (freshness.stamps_each_report or not self._may_rest(channel, is_idle, now_s))
            and now_s - self._source_reported_s(channel, freshness) > limit_s
        ):
            why = f"{channel.title} is too old: nothing new has come for over {limit_s:.0f} s"
            return SensorFault(why, freshness.reported_s)
        since_s = freshness.changed_s if is_gauge else freshness.rests_since_s(now_s)
        if now_s - since_s <= control.stale_s or is_idle or not control.frozen_s:
            return None
        is_frozen = now_s - since_s > max(freshness.longest_rest_s(is_gauge), limit_s or 0.0)
        if not is_frozen and channel.must_move and rest_s > max(control.frozen_s, 2 * (limit_s or 0.0)):
            is_excused = "frozen_s" not in control.model_fields_set and freshness.has_deadband
            is_frozen = not is_excused or rest_s > _DEADBAND_RESTS * control.frozen_s
        why = f"{channel.title} is frozen at one value"
        return SensorFault(why, since_s) if is_frozen else None

    def _may_rest(self, channel: _Channel, is_idle: bool, now_s: float) -> bool:
        """A shut valve's flow stands still. A device's gauges may too, until its flow has failed."""
        if channel.must_move:
            return is_idle
        fault = self.faults.get((channel.source, "flow"))
        return not fault or now_s - fault.since_s <= self._control.stale_s

    def _source_reported_s(self, channel: _Channel, own: Freshness) -> float:
        """The source's last sign of life. A faster value, such as a gateway's own counter, is none."""
        interval_s = channel.tag.update_s or min(own.gaps_s, default=0.0)
        return max(
            other.reported_s
            for other in self._signs_of_life[channel.source]
            if other is own or (other.gaps_s and max(other.gaps_s) >= interval_s / 2)
        )


def _implausible(channel: _Channel, value: float, now_s: float) -> SensorFault | None:
    is_on_trial = channel.expected and not channel.has_been_right and abs(value) < _ANY_NUMBER[1]
    if not is_on_trial and (not channel.physical[0] <= value <= channel.physical[1] or value == math.inf):
        number = value if abs(value) < _ANY_NUMBER[1] else None
        return SensorFault(f"{channel.title} reads {value:g}, which cannot be true", now_s, number)
    if not channel.expected or (channel.has_been_right and not channel.is_always_bounded):
        return None
    low, high = channel.failed or channel.expected
    if low <= value <= high:
        channel.has_been_right, channel.failed = True, None
        return None
    is_unset = channel.key[1] in _READ_BACK and value <= max(channel.tag.offset, 0.0)
    why = f"{channel.title} reads {value:g} m, which cannot be right"
    if channel.has_been_right or is_unset:
        return SensorFault(why, now_s, value)
    channel.failed = (low, high)
    return SensorFault(f"{why}; {CHECK_UNITS}", now_s, value, True)
