"""What calibration found, in figures and in sentences."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from flowmod.calibration.causes import Cause
from flowmod.calibration.gauged import zone_name
from flowmod.calibration.observations import timetable
from flowmod.calibration.operation import DeviceToday
from flowmod.calibration.parameters import LEAST_C_SHARE
from flowmod.calibration.posterior import unexplained
from flowmod.calibration.stages import FinishedFit
from flowmod.calibration.valve_hours import windows
from flowmod.network.headloss import MINOR_FACTOR
from flowmod.network.project import Floats

NOTABLE_M = 1.0  # of an offset, a source's head, a valve's setting or a throttle's loss
ALL_BUT_SHUT_MS = 0.25  # the velocity in a throttled boundary valve


@dataclass(frozen=True)
class ErrorFigures:
    """The size of a model's errors at loggers, with the shares within three limits."""

    count: int
    rmse_m: float
    median_m: float
    bias_m: float  # modelled less measured
    within_half_m: float
    within_three_quarters_m: float
    within_2_m: float

    @classmethod
    def of(cls, errors_m: Floats) -> "ErrorFigures | None":
        if not (errors_m := errors_m[np.isfinite(errors_m)]).size:
            return None
        size = abs(errors_m)
        shares = (np.mean(size <= metres) for metres in (0.5, 0.75, 2))
        figures = (np.sqrt(np.mean(size**2)), np.median(size), errors_m.mean(), *shares)
        return cls(errors_m.size, *(round(float(figure), 3) for figure in figures))


@dataclass(frozen=True)
class LoggerFit:
    """One logger against the model, before and after calibration."""

    name: str
    node: str
    before: ErrorFigures | None  # None where it has no reading on the days that were scored
    after: ErrorFigures | None
    offset_m: float  # what it reads above the model at any flow
    unexplained_m: float  # the standard deviation, at peak flow, of what the fit leaves


@dataclass(frozen=True)
class ZoneFit:
    """A zone's mean flows over the day."""

    name: str
    filed_lps: float
    demand_lps: float
    leakage_lps: float


@dataclass(frozen=True)
class ModelFinding:
    """One way in which the network differs from its model or its site file."""

    kind: str
    message: str
    places: Sequence[str] = ()  # IDs, the most likely first


def logger_fits(fitted: FinishedFit) -> list[LoggerFit]:
    fit, compared, left = fitted.fit, fitted.comparison, unexplained(fitted)
    parameters, network = fit.parameters, fit.parameters.network
    offsets_m = dict(zip(parameters.offset_gauges, fit.values[parameters.part["offset"]], strict=True))
    return [
        LoggerFit(
            network.gauges[g].name,
            network.model.node_ids[network.gauges[g].place],
            ErrorFigures.of((compared.before - compared.rows.values)[:, g]),
            ErrorFigures.of((compared.after - compared.rows.values)[:, g]),
            round(float(offsets_m[g]), 2),
            round(math.hypot(left.bias_m[k], left.scatter_m[k], left.level_m[k]), 2),
        )
        for k, g in enumerate(network.places("logger"))
    ]


def usual_offset_m(loggers: Sequence[LoggerFit]) -> float:
    """The median size of the offsets. One or two loggers say nothing of what is usual."""
    return float(np.median([abs(logger.offset_m) for logger in loggers])) if len(loggers) > 2 else 0.0


def zone_fits(fitted: FinishedFit, by_zone: Floats) -> list[ZoneFit]:
    fit = fitted.fit
    parameters, network, values = fit.parameters, fit.parameters.network, fit.values[:, None]
    steps = np.arange(len(network.moments)) % network.steps
    zone, local = parameters.hours(values, steps)
    filed = 1000 * network.demand_m3s[network.customers].clip(0)
    logs = (
        parameters.demand(values)[0]
        + parameters.in_zone @ (zone + by_zone[:, steps])
        + parameters.in_local @ local
    )
    zone_of = network.zone_of[network.core.nodes[: network.core.free_count]]
    leaked = np.bincount(zone_of + 1, 1000 * fit.system.leakage_m3s.mean(axis=1), len(network.zones) + 1)[1:]
    flows = (
        filed.mean(axis=1) @ parameters.in_zone,
        (filed * np.exp(logs)).mean(axis=1) @ parameters.in_zone,
        leaked,
    )
    return [
        ZoneFit(zone_name(zone), *(round(float(q[z]), 2) for q in flows))
        for z, zone in enumerate(network.zones)
    ]


def model_findings(
    fitted: FinishedFit, today: Sequence[DeviceToday], delay_minutes: int
) -> Iterator[ModelFinding]:
    if change := fitted.change:
        move = f"{abs(change.size_m):.1f} m {'higher' if change.size_m > 0 else 'lower'}"
        yield ModelFinding(
            "change",
            f'The network changed on {date.fromordinal(change.date)}: "{change.logger}" has read {move} '
            "since, at the same flows and setpoints. Only the days from then on are used.",
        )
    yield from (_cause(fitted, cause) for cause in fitted.causes if cause.places)
    yield from (_today(device) for device in today if device.disagrees)
    yield from _boundary_valves(fitted)
    if delay_minutes:
        way = "later" if delay_minutes > 0 else "earlier"
        yield ModelFinding(
            "delay",
            f"Demand runs {abs(delay_minutes)} minutes {way} than the model's. If the readings' clock is "
            "wrong, correct control.timezone or the export.",
        )
    yield from _levels(fitted)
    network = fitted.fit.parameters.network
    rougher = fitted.fit.parameters.roughness(fitted.fit.values[:, None])[0][:, 0]
    if (count := int((rougher > -0.85 * np.log(LEAST_C_SHARE)).sum())) > 0:
        pipes = [network.model.link_ids[link] for link in np.argsort(-rougher)[: min(count, 5)]]
        yield ModelFinding(
            "roughness",
            f"{count:,} of the pipes are fitted nearly as rough as is allowed, most of all {_listed(pipes)}. "
            "Check their diameters, and the valves there.",
            pipes,
        )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _throttle(fitted: FinishedFit, link: int) -> tuple[float, float]:
    """The head that a throttled link loses at high flow, and that flow in m3/s."""
    fit = fitted.fit
    parameters, network = fit.parameters, fit.parameters.network
    added = parameters.throttles(fit.values)[parameters.changes.throttled.index(link)]
    flow_m3s = float(np.quantile(abs(fit.states.flow_m3s[network.core_link[link]]), 0.9))
    return float(added * MINOR_FACTOR * flow_m3s**2 / network.model.diameter_m[link] ** 4), flow_m3s


def _cause(fitted: FinishedFit, cause: Cause) -> ModelFinding:
    fit = fitted.fit
    parameters, model = fit.parameters, fit.parameters.network.model
    ids = [(model.node_ids if cause.kind == "leak" else model.link_ids)[place] for place in cause.places]
    if cause.kind == "leak":
        size = fit.values[parameters.leak_place(cause.places[0])]
        unit_leak = fit.system.unit_leak[parameters.network.core.root[cause.places[0]]].mean()
        lps = 1000 * size * parameters.leak_emitter * unit_leak
        message = (
            f'A leak, or a customer that the model lacks, draws about {lps:.1f} L/s near junction "{ids[0]}".'
        )
    elif cause.kind == "shut":
        message = f'A valve is likely shut at link "{ids[0]}".'
    else:
        loss_m = _throttle(fitted, cause.places[0])[0]
        message = f'A valve is likely partly shut at link "{ids[0]}", and loses {loss_m:.1f} m at high flow.'
    return ModelFinding(
        cause.kind, message + (f" Also possible: {_listed(ids[1:])}." if ids[1:] else ""), ids
    )


def _span(metres: Floats) -> str:
    return (
        f"{metres.mean():.1f} m" if np.ptp(metres) < 0.5 else f"{metres.min():.1f} m to {metres.max():.1f} m"
    )


def _today(device: DeviceToday) -> ModelFinding:
    source = "is run at" if device.gauged else "seems from the loggers to be run at"
    follows = ", and higher at more than its usual flow" * bool(device.rise_m_per_lps)
    return ModelFinding(
        "today",
        f'"{device.name}" {source} {_span(device.found_m)}{follows}, where the site has '
        f"{_span(device.filed_m)}. The readings count as today.",
    )


def _boundary_valves(fitted: FinishedFit) -> Iterator[ModelFinding]:
    parameters = fitted.fit.parameters
    network = parameters.network
    for v, (valve, link) in enumerate(zip(network.site.boundary_valve, network.boundaries, strict=True)):
        found, seeming, filed = (
            ", ".join(windows(shut[:, v], network.today.times_s)) or "never"
            for shut in (fitted.shut, fitted.seems_shut, timetable(network))
        )
        if found == filed != seeming:
            yield ModelFinding(
                "seeming hours",
                f'Boundary valve "{valve.link}" seems to be shut {seeming}, where the site has {filed}. That '
                "makes little difference to the loggers, so plans keep the site's hours.",
                [valve.link],
            )
        elif found != filed:
            yield ModelFinding(
                "hours",
                f'Boundary valve "{valve.link}" is shut {found}, where the site has {filed}. Plans '
                "follow the readings; correct `closed` in the site file before one goes live.",
                [valve.link],
            )
        if link in parameters.changes.throttled:
            loss_m, flow_m3s = _throttle(fitted, link)
            state = (
                "all but shut" if flow_m3s < ALL_BUT_SHUT_MS * network.model.area_m2[link] else "throttled"
            )
            if loss_m > NOTABLE_M:
                yield ModelFinding(
                    "throttled",
                    f'Boundary valve "{valve.link}" is {state} while the site has it open: it passes '
                    f"{1000 * flow_m3s:.1f} L/s and loses {loss_m:.1f} m.",
                    [valve.link],
                )


def _levels(fitted: FinishedFit) -> Iterator[ModelFinding]:
    parameters, values = fitted.fit.parameters, fitted.fit.values
    network, part = parameters.network, parameters.part

    def notable(name: str, places: Sequence[int]) -> Iterator[tuple[int, str]]:
        for place, metres in zip(places, values[part[name]], strict=True):
            if abs(metres) > NOTABLE_M:
                yield place, f"{abs(metres):.1f} m {'higher' if metres > 0 else 'lower'}"

    for node, amount in notable("source", parameters.sources.tolist()):
        name = network.model.node_ids[node]
        yield ModelFinding("source", f'The head of source "{name}" is {amount} than filed.', [name])
    for g, amount in notable("setting", parameters.setting_gauges.tolist()):
        if network.regulators.index((gauge := network.gauges[g]).link) >= len(network.model.controls):
            yield ModelFinding("setting", f'Valve "{gauge.name}" is set {amount} than filed.', [gauge.name])
    for g, amount in notable("offset", parameters.offset_gauges.tolist()):
        gauge = network.gauges[g]
        junction, inlet = network.model.node_ids[gauge.place], "the inlet of " * (gauge.kind == "inlet")
        yield ModelFinding(
            "offset",
            f'The gauge of {inlet}"{gauge.name}" reads {amount} than the model at any flow. Check its height '
            f'and the elevation of "{junction}".',
            [junction],
        )
