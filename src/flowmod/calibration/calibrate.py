"""Calibration from start to end: from a site and its readings to a calibrated network and its ensemble."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from flowmod.calibration.corrections import (
    RISE,
    corrected_site,
    network_corrections,
    site_corrections,
    zone_factors,
)
from flowmod.calibration.findings import (
    ErrorFigures,
    LoggerFit,
    ZoneFit,
    logger_fits,
    model_findings,
    usual_offset_m,
    zone_fits,
)
from flowmod.calibration.gauged import GaugedNetwork
from flowmod.calibration.inp import write_calibrated
from flowmod.calibration.leak_places import with_true_flows
from flowmod.calibration.observations import Observations
from flowmod.calibration.operation import covers_the_day, devices_today
from flowmod.calibration.posterior import draw_posterior
from flowmod.calibration.result import CalibratedModel
from flowmod.calibration.screening import age_warning, only, screen
from flowmod.calibration.stages import FinishedFit, fit_model
from flowmod.calibration.timing import aligned
from flowmod.errors import InputError, JobError
from flowmod.history.readings import Readings, read_exports
from flowmod.history.scada.options import ImportOptions
from flowmod.network.batch.elimination import BatchLimitError
from flowmod.network.batch.network import read_batch_network
from flowmod.output.console import Progress
from flowmod.output.files import write_json
from flowmod.site.model import Site, write_site

NETWORK_FILE, SITE_FILE = "calibrated.inp", "calibrated.toml"
MOST_DAYS = 56  # the latest days of a longer history
LEAST_READINGS = 6
POOR_M = 1.0  # an RMSE above this after calibration deserves a warning
POOR_OFFSET_M = 2.0  # and so does this, at most loggers
ODD_DEMAND = 2.5  # and a zone whose demand is this many times the filed one, or as much less


class TooFewReadingsError(InputError):
    """The readings, once screened, are too few to fit anything to."""


def calibrate(
    site: Site,
    readings: Readings,
    folder: Path,
    *,
    progress: Progress | None = None,
    since: date = date.min,
    most_days: int = MOST_DAYS,
    is_like: Callable[[date], bool] | None = None,
    most_unexplained_m: float = np.inf,
    now: datetime | None = None,
) -> CalibratedModel:
    """Fit the site's model to the latest days of readings, and write calibrated.inp into the folder.

    The calibrated demand is the usual day of the dates that `is_like` picks, by default of all.
    """
    readings = readings.means(site.step_s, site.control.timezone)
    dates = readings.local_times(site.control.timezone).date
    wanted = np.unique(dates[dates >= since])
    screened = screen(only(readings, np.isin(dates, wanted[-most_days:])), site)
    notes = [*readings.notes, *screened.notes]
    if len(wanted) > most_days:
        notes.append(f"Only the latest {most_days} days are used.")

    with threadpool_limits(1):  # the matrices are small, and results must not depend on the cores
        network, rows, delay_minutes = _aligned(site, screened.readings, notes)
        try:
            fitted = fit_model(network, rows, lambda share: progress(0.85 * share, 1.0) if progress else None)
            like = np.flatnonzero([not is_like or is_like(date.fromordinal(day)) for day in fitted.rows.date])
            enough = len(like) and covers_the_day(fitted.rows.take(like), network.steps)
            by_zone = zone_factors(fitted, like if enough else np.arange(len(fitted.rows)))
            ensemble = draw_posterior(fitted, by_zone, most_unexplained_m)
        except np.linalg.LinAlgError:
            raise JobError(
                f"{site.path}: the model cannot be fitted to these readings; check their units, and that "
                "each column has the name of the right meter or logger"
            ) from None

    applied = network.site.network.demand_delay_minutes - site.network.demand_delay_minutes
    corrections = network_corrections(fitted, by_zone, applied)
    write_calibrated(site, corrections, folder / NETWORK_FILE)
    today = devices_today(fitted.fit, fitted.rows)
    changes, compared, loggers = site_corrections(fitted, today), fitted.comparison, network.places("logger")
    measured = compared.rows.values[:, loggers]
    after = ErrorFigures.of(compared.after[:, loggers] - measured)
    fits, zones = logger_fits(fitted), zone_fits(fitted, by_zone)
    findings = list(model_findings(fitted, today, delay_minutes))
    warnings = [age_warning(screened.readings, now), *_warnings(fitted, after, fits, zones)]
    calibrated = corrected_site(site, changes, folder / NETWORK_FILE)
    if ensemble.leaks:
        with suppress(BatchLimitError):  # then no plan is made for the ensemble either
            ensemble = with_true_flows(ensemble, read_batch_network(calibrated))
    return CalibratedModel(
        site=calibrated,
        ensemble=replace(ensemble, today_rise_m_per_lps=changes[RISE]),
        site_corrections=changes,
        days=_dates(fitted.rows),
        scored_days=_dates(compared.rows),
        comparison=replace(
            compared,
            rows=replace(compared.rows, values=measured),
            before=compared.before[:, loggers],
            after=compared.after[:, loggers],
        ),
        before=ErrorFigures.of(compared.before[:, loggers] - measured),
        after=after,
        loggers=fits,
        zones=zones,
        today=today,
        roughness_factors=np.array(list(corrections.roughness.values())),
        findings=findings,
        faults=screened.faults,
        notes=notes,
        warnings=[*filter(None, warnings), *(found.message for found in findings if found.kind == "hours")],
    )


def calibrate_exports(
    site: Site,
    paths: Sequence[Path],
    folder: Path,
    progress: Progress | None = None,
    options: ImportOptions | None = None,
) -> CalibratedModel:
    """Calibrate to SCADA exports."""
    try:
        return calibrate(
            site, read_exports(paths, site, options, step_s=site.step_s), folder, progress=progress
        )
    except TooFewReadingsError as error:
        raise TooFewReadingsError(f"{', '.join(map(str, paths))}: {error}") from None


def write_results(
    site: Site, calibration: CalibratedModel, folder: Path, out: Path, units: str = "si"
) -> dict[str, Any]:
    """Write calibrated.inp, its site file, the report and summary.json. Returns the summary.

    `site` is the one that was calibrated. The files go into `folder`, whose content is to end up in `out`.
    """
    from flowmod.calibration.report import write_report  # slow to load

    if (network := Path(calibration.site.network.inp)).resolve() != (folder / NETWORK_FILE).resolve():
        shutil.copyfile(network, folder / NETWORK_FILE)
    corrected = corrected_site(site, calibration.site_corrections, out / NETWORK_FILE)
    write_site(corrected, folder / SITE_FILE, home=out)
    write_report(calibration, folder / "report.html", units)
    write_json(folder / "summary.json", summary := calibration.summary())
    return summary


def _aligned(site: Site, readings: Readings, notes: list[str]) -> tuple[GaugedNetwork, Observations, int]:
    tables = (readings.flow_lps, readings.pressure_m, readings.inlet_m)
    count = int(np.any([table.notna().any(axis=1) for table in tables], axis=0).sum())
    if count < LEAST_READINGS:
        cure = "give a day or more of flows and pressures"
        raise TooFewReadingsError(" ".join([f"only {count} steps have a good reading; {cure}.", *notes]))
    return aligned(GaugedNetwork(site, readings), readings)


def _dates(rows: Observations) -> list[date]:
    return [date.fromordinal(day) for day in np.unique(rows.date)]


def _warnings(
    fitted: FinishedFit, after: ErrorFigures | None, loggers: Sequence[LoggerFit], zones: Sequence[ZoneFit]
) -> Iterator[str]:
    network = fitted.fit.parameters.network
    if not len(network.places("logger")):
        yield "No logger has readings, so the model's pressures are unchecked. Log the critical points."
    elif not fitted.comparison.held_out:
        yield "There is only one day of readings, so the fit is scored on the day that it was made to."
    if not len(network.places("meter")):
        yield "No flow has readings, so demand and roughness cannot be told apart."
    if not covers_the_day(fitted.rows, network.steps):
        yield "The readings cover only a part of the day, so the other hours are as the model has them."
    if any(cause.kind == "leak" and cause.places for cause in fitted.causes):
        yield (
            "The readings show a leak, but not exactly where. A plan allows for it at each likely place, and "
            "so keeps more pressure. Log the pressure near the places listed, or find the leak and mend it."
        )
    for zone in zones:
        drawn_lps = zone.demand_lps + zone.leakage_lps
        if zone.filed_lps and not 1 / ODD_DEMAND < drawn_lps / zone.filed_lps < ODD_DEMAND:
            yield (
                f"Zone {zone.name} draws {drawn_lps / zone.filed_lps:.0%} of the model's demand. Check the "
                "units and the direction of its meters: curves that are made for wrong flows are unsafe."
            )
    if (offset_m := usual_offset_m(loggers)) > POOR_OFFSET_M:
        yield (
            f"Half the loggers are {offset_m:.1f} m or more from the model at any flow. Check the readings' "
            "units, and the loggers' nodes and heights."
        )
    if after and after.rmse_m > POOR_M:
        yield (
            f"The calibrated model is still {after.rmse_m:.1f} m from the loggers (RMSE). Check the loggers' "
            "nodes, the readings' units, and the valves that the site has closed."
        )
