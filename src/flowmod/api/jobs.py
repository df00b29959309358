"""The commands' main jobs, as functions."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from flowmod.api.results import Calibration, Curves, PlanFolder, Replay, Setpoints
from flowmod.api.sites import as_site
from flowmod.calibration.calibrate import calibrate_exports
from flowmod.curves.curve import write_curves
from flowmod.curves.design.pipeline import design_curves
from flowmod.logged_zone.commands import make_logged_plan
from flowmod.plan.build import design_options, find_plan
from flowmod.replay.plant import load_scenario
from flowmod.replay.run import replay
from flowmod.site.model import Site

History = str | Path | Iterable[str | Path]


def calibrate(site: Site | str | Path, history: History) -> Calibration:
    """Fit a site's model to its readings, as `flowmod calibrate` does.

    Parameters
    ----------
    site
        A site, or its file.
    history
        One SCADA export, or several.

    Returns
    -------
    Calibration

    Raises
    ------
    InputError
        If the site or an export is wrong, or there are too few good readings.
    JobError
        If the model cannot be fitted to them.

    Examples
    --------
    >>> calibration = flowmod.calibrate("town.toml", "scada.csv")
    >>> calibration.save("calibration")
    """
    # The calibrated site names a network file, which must last as long as any copy of that site.
    folder = tempfile.mkdtemp(prefix="flowmod-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    site = as_site(site)
    return Calibration(site, calibrate_exports(site, _paths(history), Path(folder)))


def optimize(
    site: Site | Calibration | str | Path, *, history: History | None = None, workers: int | None = None
) -> Setpoints:
    """Find the best setpoints for each step of the day.

    Parameters
    ----------
    site
        A site or its file, or a calibration of one.
    history
        SCADA exports to calibrate to first.
    workers
        The number of processes. Default: one for each core.

    Returns
    -------
    Setpoints
        They have no allowance for error. `fit_curves` adds that.

    Raises
    ------
    InputError
        If the site, its network or an export is wrong.
    JobError
        If no setpoints can keep the limits.

    Examples
    --------
    >>> setpoints = flowmod.optimize("town.toml")
    >>> setpoints.table.pivot(index="time", columns="device", values="setpoint_m").shape
    (24, 4)
    """
    if history is not None:
        site = calibrate(site._filed if isinstance(site, Calibration) else site, history)
    if not isinstance(site, Calibration):
        return Setpoints(find_plan(as_site(site), workers=workers, setpoints_only=True))
    plan = find_plan(site.site, workers=workers, setpoints_only=True, evidence=site._fitted.evidence())
    return Setpoints(replace(plan, filed=site._filed))


def fit_curves(setpoints: Setpoints, *, workers: int | None = None) -> Curves:
    """Fit curves for the site's reliability, and prove them in closed loop on EPANET.

    Parameters
    ----------
    setpoints
        From `optimize`.
    workers
        The number of processes. Default: one for each core.

    Returns
    -------
    Curves

    Raises
    ------
    JobError
        If no curves keep the limits.

    Examples
    --------
    >>> curves = flowmod.fit_curves(flowmod.optimize("town.toml"))
    >>> curves.save("plan")
    """
    plan = setpoints._plan
    options = design_options(plan.site, plan.evidence)
    design = design_curves(plan.site, plan.setpoints, workers=workers, options=options)
    return Curves(replace(plan, design=design))


def make_plan(
    site: Site | str | Path, out: str | Path, *, history: History | None = None, workers: int | None = None
) -> PlanFolder:
    """Plan a site and write its folder, as `flowmod optimize` does. It also plans a zone with no model.

    Parameters
    ----------
    site
        A site, or its file.
    out
        The folder to write.
    history
        SCADA exports to learn from. A zone with no model needs them.
    workers
        The number of processes. Default: one for each core.

    Returns
    -------
    PlanFolder

    Raises
    ------
    InputError
        If the site, its network or an export is wrong.
    JobError
        If no plan can keep the limits.

    Examples
    --------
    >>> plan = flowmod.make_plan("town.toml", "plan", history="scada.csv")
    >>> plan.summary["azp_m"] < plan.summary["today_azp_m"]
    True
    """
    site = as_site(site)
    if site.has_model:
        fit_curves(optimize(site, history=history, workers=workers), workers=workers).save(out)
    else:
        make_logged_plan(site, _paths(history or ()), None, Path(out))
    return load_plan(out)


def load_plan(folder: str | Path) -> PlanFolder:
    """Open a plan that a command or `save` wrote, or one in a plan store.

    Parameters
    ----------
    folder
        The plan's folder.

    Returns
    -------
    PlanFolder

    Raises
    ------
    InputError
        If the folder holds no plan, or a damaged one.

    Examples
    --------
    >>> sorted(set(flowmod.load_plan("plan").table.device))
    ['east', 'harbour', 'hill', 'north']
    """
    return PlanFolder(Path(folder))


def replay_day(
    site: Site | str | Path,
    plan: Curves | PlanFolder | str | Path,
    *,
    scenario: str | Path | None = None,
    period_s: float | None = None,
    plant: str | Path | None = None,
) -> Replay:
    """Run the real controller against the simulated plant, as `flowmod replay` does.

    Parameters
    ----------
    site
        A site, or its file.
    plan
        Curves, or a plan's folder.
    scenario
        A bundled scenario's name, or a scenario file. Default: an ordinary day.
    period_s
        The seconds between cycles. A longer period runs faster. Default: the site's.
    plant
        An EPANET file for the plant to run. Default: the site's model.

    Returns
    -------
    Replay

    Raises
    ------
    InputError
        If the site, the plan or the scenario is wrong.

    Examples
    --------
    >>> flowmod.replay_day("town.toml", "plan", period_s=300).summary["hours"]
    24.0
    """
    site = as_site(site)
    chosen = load_scenario(scenario, None if plant is None else Path(plant), site.network.code_page)
    # A thread of its own, since a notebook already runs an event loop in this one.
    with tempfile.TemporaryDirectory(prefix="flowmod-") as scratch, ThreadPoolExecutor(1) as thread:
        if isinstance(plan, Curves):
            write_curves(Path(scratch, "curves.json"), plan._design.curves)
            plan = scratch
        folder = plan.folder if isinstance(plan, PlanFolder) else Path(plan)
        return Replay(thread.submit(replay, site, folder, chosen, period_s=period_s).result())


def _paths(history: History) -> list[Path]:
    return [Path(history)] if isinstance(history, str | os.PathLike) else [Path(path) for path in history]
