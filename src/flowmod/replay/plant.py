"""From a site to its simulated plant: the scenario, the plant and its tags."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from flowmod.base.modbus import is_modbus_endpoint, parse_address
from flowmod.controller.ports import Key, Tag
from flowmod.errors import InputError
from flowmod.live.config import controller_config
from flowmod.network.day import DayResults, run_day
from flowmod.network.errors import did_you_mean
from flowmod.sim.plant import Plant
from flowmod.sim.plc import PlcConfig
from flowmod.sim.scenario import Scenario, bundled_scenarios
from flowmod.sim.settings import PlantSettings
from flowmod.sim.tags import PlantTag
from flowmod.sim.telemetry import MEASURED
from flowmod.site.model import Site
from flowmod.site.tomlfile import read_toml, validate

LEAST_PERIODS = 3  # in a time limit, or one late cycle would trip it
WATCHDOG_PERIODS = 6  # by default, so that a standby has the time to take over


def load_scenario(name: str | Path | None, plant: Path | None = None, code_page: str = "cp1252") -> Scenario:
    """A bundled scenario by its name, or a scenario file. None is an ordinary day.

    `plant` is an EPANET file for the plant to run, in place of the model or the scenario's own.
    A file that is not Unicode is read in `code_page`, which should be the network's.
    """
    scenario = Scenario()
    if name is not None:
        bundled = bundled_scenarios()
        path = bundled.get(str(name), Path(name))
        if not path.suffix and not path.is_file():
            hint = did_you_mean(str(name), bundled)
            raise InputError(f'no scenario "{name}"{hint}; give a file, or one of {", ".join(bundled)}')
        scenario = validate(Scenario, {"title": path.stem} | read_toml(path, code_page), path)
    return scenario.model_copy(update={"plant": plant}) if plant else scenario


def as_simulated(site: Site, scenario: Scenario, period_s: float | None = None) -> Site:
    """The site with every device live, and with the scenario's period and telemetry."""
    control, period_s = site.control.model_copy(update={"mode": "live"}), period_s or scenario.period_s
    plant = site.plant
    if period_s and period_s != control.period_s:
        least_s = LEAST_PERIODS * period_s
        control = control.model_copy(update={"period_s": period_s, "stale_s": max(control.stale_s, least_s)})
        if "watchdog_s" in plant.model_fields_set:
            plant = plant.model_copy(update={"watchdog_s": max(plant.watchdog_s, least_s)})
    live = {
        kind: [d.model_copy(update={"mode": None}) for d in getattr(site, kind)] for kind in ("prv", "vsp")
    }
    return with_telemetry(site.model_copy(update={"control": control, "plant": plant, **live}), scenario)


def with_telemetry(site: Site, scenario: Scenario) -> Site:
    """The site with the scenario's `update_s`, if it has one, on every device, meter and logger."""
    if not scenario.update_s:
        return site
    slow, kinds = {"update_s": scenario.update_s, "max_age_s": None}, ("prv", "vsp", "meter", "logger")
    return site.model_copy(update={k: [s.model_copy(update=slow) for s in getattr(site, k)] for k in kinds})


def plant_site(site: Site, scenario: Scenario) -> Site:
    """The site on the network that the plant runs."""
    if not site.has_model:
        raise InputError(
            f"{site.path}: there is no [network], and the simulated plant needs one; to try this site, add "
            "[network] with an EPANET file to a copy of it, with each device's link and each logger's node"
        )
    if scenario.plant is None:
        return site
    return site.model_copy(update={"network": site.network.model_copy(update={"inp": scenario.plant})})


def plc_settings(site: Site) -> PlantSettings:
    """A watchdog that the site does not set suits its period."""
    if "watchdog_s" in site.plant.model_fields_set:
        return site.plant
    watchdog_s = max(site.plant.watchdog_s, WATCHDOG_PERIODS * site.control.period_s)
    return site.plant.model_copy(update={"watchdog_s": watchdog_s})


def plc_config(site: Site) -> PlcConfig:
    config, schedule = controller_config(site), site.schedule
    regulating = {valve.link for valve in schedule.valve if valve.settings} if schedule else set()
    return PlcConfig(
        safe_m={spec.name: spec.safe_m for spec in config.devices if spec.safe_m is not None},
        loggers={logger.name: logger.node for logger in site.logger},
        commanded={link: link in regulating for link in (schedule.commanded if schedule else ())},
        intervals_s={key: t.update_s for key, t in config.tags.items() if t.update_s and key[1] in MEASURED},
        with_feedback={name for name, role in config.tags if role == "feedback"},
    )


def build_plant(site: Site, scenario: Scenario, today: DayResults | None = None) -> Plant:
    """`today` is run_day of the `plant_site`, for those who build many plants."""
    site = plant_site(site, scenario)
    today, inp = today or run_day(site), site.network.inp.name
    for logger in site.logger:
        if logger.node not in today.junction_ids:
            hint = did_you_mean(logger.node, today.junction_ids)
            raise InputError(
                f'{site.path}: logger "{logger.name}": "{logger.node}" is not a junction of {inp}{hint}'
            )
    for tank in site.schedule.level_tags if site.schedule else ():
        if tank not in today.tank_level_m:
            hint = did_you_mean(tank, today.tank_level_m)
            raise InputError(f'{site.path}: schedule.tank: "{tank}" is not a tank of {inp}{hint}')
    return Plant(site, plc_settings(site), plc_config(site), scenario, today)


def served_tags(tags: Mapping[Key, Tag]) -> list[PlantTag]:
    """What the plant serves for a controller's tags. Keys that share a place share one of these."""
    served: dict[tuple[str, str, int | None], PlantTag] = {}
    for key, tag in tags.items():
        if first := served.get(place := (tag.endpoint, tag.address, tag.element)):
            served[place] = replace(first, keys=(*first.keys, key))
            continue
        is_whole = is_modbus_endpoint(tag.endpoint) and "int" in parse_address(tag.address).type
        served[place] = PlantTag(
            tag.endpoint,
            tag.address,
            (key,),
            tag.unit,
            tag.scale,
            tag.offset,
            max(tag.resolution, abs(tag.scale) if is_whole else 0.0),
            tag.bad_values,
            tag.element,
        )
    return list(served.values())
