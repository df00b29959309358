"""What ties a plan to its site and network."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from flowmod.controller.fingerprint import PlanBasis, SiteFingerprint
from flowmod.controller.store import CURVES, SCHEDULE, PlanStore
from flowmod.controller.store_files import checksum
from flowmod.curves.curve import Curve, read_curves
from flowmod.errors import InputError
from flowmod.network.text import read_text
from flowmod.site.model import Site

_PLACE = {"__all__": {"name", "link", "outlet"}}
# The keys behind `SiteFingerprint.site`. Stored plans hold their checksum, so this never changes.
_FIRST_RELEASE_KEYS = {
    "network": {"closed", "source_heads_m"},
    "limits": {"min_pressure_m", "max_pressure_m", "max_velocity_ms", "tank_tolerance_m", "group"},
    "boundary_valve": {"__all__": {"link", "closed"}},
    "meter": _PLACE,
    "prv": _PLACE,
    "vsp": _PLACE,
}
_SECTIONS_WITHOUT_HYDRAULICS = {
    *("[TITLE]", "[COORDINATES]", "[VERTICES]", "[LABELS]", "[BACKDROP]", "[TAGS]", "[REPORT]"),
    *("[QUALITY]", "[SOURCES]", "[REACTIONS]", "[MIXING]", "[END]"),
}
_ABOVE_MAX_M = 0.05  # a curve's table is rounded


def made_for(site: Site) -> SiteFingerprint:
    """The same on every machine, whatever the files' paths, encodings and line ends."""
    keys = site.model_dump(mode="json", include=_FIRST_RELEASE_KEYS, exclude_defaults=True)  # type: ignore[arg-type]
    has_file = site.has_model and site.network.inp.exists()
    text = read_text(site.network.inp, code_page=site.network.code_page) if has_file else None
    hydraulics, starts_at_midnight = (None, True) if text is None else _read_model(text)
    basis = PlanBasis(
        layout=_layout(site),
        limits=_signed_limits(site),
        meters={meter.name: f"{meter.link} {meter.outlet or ''}" for meter in site.meter},
        logged_nodes=sorted(logger.node for logger in site.logger),
        hydraulics=hydraulics,
        starts_at_midnight=starts_at_midnight,
        has_timetable=any(valve.closed for valve in site.boundary_valve),
        lateness_s={source.name: source.lateness_s for source in (*site.wired_devices, *site.meter)},
    )
    return SiteFingerprint(
        _checksum_of({key: value for key, value in keys.items() if value}),
        None if text is None else checksum(text.encode()),
        basis,
    )


def open_store(site: Site, state: Path) -> PlanStore:
    return PlanStore(state, made_for(site))


def plan_fingerprint(folder: Path) -> SiteFingerprint | None:
    """What a plan folder's summary.json says that it was made for. None if it has none, or does not say."""
    path = folder / "summary.json"
    if not path.exists():
        return None
    try:
        stated = json.loads(path.read_bytes()).get("made_for")
        fingerprint = None if stated is None else SiteFingerprint(**stated)
        if fingerprint:
            fingerprint.differs(fingerprint)  # raises on a basis that lacks a part
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(f"{path}: cannot be read as a plan's summary; copy the plan again") from None
    return fingerprint


def check_plan_fits(site: Site, folder: Path) -> list[str]:
    """Refuse a plan folder that is wrong for the site as it is now. Returns warnings about one that fits."""
    if (folder / CURVES).exists():
        check_curves_in_range(site, read_curves(folder / CURVES), folder / CURVES)
    if (plan := plan_fingerprint(folder)) is None:
        return [f"{folder}: no summary.json says which site this plan is for, so that is not checked"]
    now, cure = made_for(site), f"make it again from {site.path.name}"
    if why := plan.why_unfit(now, is_schedule=(folder / SCHEDULE).exists()):
        raise InputError(f"{folder}: this plan {why}; {cure}")
    warnings = [f"{folder}: this plan is {why}; {cure}"] if (why := plan.out_of_date(now)) else []
    return warnings + [
        f'{folder}: the flow of "{name}" now arrives later than this plan allows for, so pressure may be '
        f"short while demand rises; {cure}"
        for name in plan.later_flows(now)
        if (folder / CURVES).exists()
    ]


def check_curves_in_range(site: Site, curves: Sequence[Curve], path: Path) -> None:
    """A curve that max_m cuts off would leave customers short at the peak."""
    highest_m = {device.name: device.max_m for device in site.devices if device.max_m is not None}
    for curve in curves:
        if curve.device in highest_m and curve.top_m > highest_m[curve.device] + _ABOVE_MAX_M:
            raise InputError(
                f'{path}: the curve of "{curve.device}" rises to {curve.top_m:.1f} m, and its max_m is '
                f"{highest_m[curve.device]:g}; raise max_m, or make the plan again from {site.path.name}"
            )


def _checksum_of(content: object) -> str:
    return checksum(json.dumps(content, sort_keys=True).encode())


def _layout(site: Site) -> str:
    """Without a model, the loggers are all that a plan knows of the zone."""
    loggers = [] if site.has_model else site.logger
    return _checksum_of(
        [
            sorted([device.name, device.kind, device.link, device.outlet or ""] for device in site.devices),
            sorted([valve.link, *sorted(valve.closed)] for valve in site.boundary_valve),
            sorted(site.network.closed),
            site.network.source_heads_m,
            [[sorted(group.nodes), group.min_pressure_m is None] for group in site.limits.group],
            {logger.name: [sorted(logger.devices or []), logger.gauge_height_m] for logger in loggers},
        ]
    )


def _signed_limits(site: Site) -> dict[str, float]:
    limits = site.limits
    lower: dict[str, float | None] = {"min_pressure_m": limits.min_pressure_m}
    upper = {
        "max_pressure_m": limits.max_pressure_m,
        "max_velocity_ms": limits.max_velocity_ms,
        "tank_tolerance_m": limits.tank_tolerance_m,
    }
    for number, group in enumerate(limits.group, 1):
        lower[f"group {number} min_pressure_m"] = group.min_pressure_m
        upper[f"group {number} max_pressure_m"] = group.max_pressure_m or limits.max_pressure_m
    for logger in [] if site.has_model else site.logger:
        lower[f"logger {logger.name}"] = limits.min_pressure_m if logger.min_m is None else logger.min_m
    return {name: value for name, value in lower.items() if value is not None} | {
        name: -value for name, value in upper.items() if value is not None
    }


def _read_model(text: str) -> tuple[str, bool]:
    """A checksum of a network file's hydraulics, and whether it starts at midnight. EPANET is not loaded."""
    digest, starts_at_midnight = hashlib.sha256(), True
    for section, words in _rows(text):
        digest.update(f"{section} {' '.join(words)}\n".encode())
        if section == "[TIMES]" and words[0].upper().startswith("STAR"):
            starts_at_midnight = _is_midnight(words)
    return digest.hexdigest(), starts_at_midnight


def _rows(text: str) -> Iterator[tuple[str, list[str]]]:
    section = "[TITLE]"
    for line in text.split("\n"):
        if not (words := line.partition(";")[0].split()):
            continue
        if words[0].startswith("["):
            section = words[0].upper()
        elif section not in _SECTIONS_WITHOUT_HYDRAULICS:
            yield section, words


def _is_midnight(words: list[str]) -> bool:
    """For a row such as START CLOCKTIME 12:00 AM."""
    unit = words[-1].upper() if words[-1].isalpha() else ""
    try:
        parts = [float(part) for part in words[-2 if unit else -1].split(":")]
    except (ValueError, IndexError):
        return False
    return unit != "PM" and not any(parts[1:]) and parts[0] in (0, 12 if unit == "AM" else 24)
