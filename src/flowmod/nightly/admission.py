"""Whether a plan that has passed the gate may go live by itself. Light enough for the controller."""

import json
import shutil
import tempfile
from datetime import datetime
from pathlib import Path

from flowmod.controller.pump_schedule import read_schedule
from flowmod.controller.store import CURVES, MANIFEST, SiteFingerprint, StoredPlan
from flowmod.controller.store_files import checksum, read_sealed
from flowmod.curves.curve import check_curves, read_curves
from flowmod.errors import InputError
from flowmod.nightly.distance import curve_changes
from flowmod.site.fingerprint import open_store
from flowmod.site.model import Site

EVERY_PLAN = 'the site has approve = "all"'

# What a plan folder can hold.
RESULT_FILES = (
    "setpoints.csv",
    "curves.json",
    "summary.json",
    "report.html",
    "schedule.csv",
    "plan.inp",
    "schedule.json",
    "valves.csv",
    "levels.csv",
)


def reason_for_approval(site: Site, live: StoredPlan | None, path: Path) -> str:
    """Why these curves must wait for approval, or nothing."""
    curves, nightly = read_curves(path), site.nightly
    check_curves(curves, [device.name for device in site.devices], [meter.name for meter in site.meter])
    if nightly.approve == "all":
        return EVERY_PLAN
    if not live or not live.curves:
        return ""
    change = max(curve_changes(read_curves(live.curves), curves), key=lambda change: change.size_m)
    if change.size_m <= nightly.max_change_m:
        return ""
    move = f'{"raises" if change.up_m >= change.down_m else "lowers"} "{change.device}"'
    return f"it {move} by up to {change.size_m:.1f} m, and nightly.max_change_m is {nightly.max_change_m:g}"


def schedule_hold(site: Site, live: StoredPlan | None, path: Path) -> str:
    """Why this schedule must wait for approval, or nothing."""
    if site.nightly.approve == "all":
        return EVERY_PLAN
    if not live or not live.schedule:
        return ""
    return read_schedule(path).change_from(read_schedule(live.schedule), site.nightly.max_change_hours)


def import_plan(site: Site, state: Path, folder: Path, now: datetime) -> tuple[StoredPlan, str]:
    """Store the curves of a plan folder that was made elsewhere. Also returns why they wait, if they do."""
    store = open_store(site, state)
    with tempfile.TemporaryDirectory(prefix="flowmod-") as scratch:
        # What is checked is this copy, so a folder that is still being written cannot slip through.
        draft = Path(scratch)
        read_curves(folder / CURVES)
        for name in RESULT_FILES:
            if (folder / name).is_file():
                shutil.copyfile(folder / name, draft / name)
        _check_receipts(folder, draft)
        if other := _made_for(draft, folder).differs(store.made_for):
            raise InputError(f"{folder}: this plan was made for {other}; make it from {site.path.name}")
        hold = reason_for_approval(site, store.active_plan().plan, draft / CURVES)
        notes = [f"Imported from {folder.absolute()}."]
        plan = store.add(draft, now, hold=hold, notes=notes, keep=site.nightly.keep_plans)
    index = store.active_plan().index
    return plan, index.reason if index.waiting == plan.version else ""


def _check_receipts(folder: Path, draft: Path) -> None:
    """A folder of a plan store, or of a fleet, says what its files should be."""
    for receipt in (folder / MANIFEST, folder / "fleet.json"):
        sums = read_sealed(receipt)["files"] if receipt.exists() else {}
        for path in draft.iterdir():
            if path.name in sums and checksum(path.read_bytes()) != sums[path.name]:
                raise InputError(f"{folder / path.name} does not match {receipt.name}; copy the folder again")


def _made_for(draft: Path, folder: Path) -> SiteFingerprint:
    try:
        return SiteFingerprint(**json.loads((draft / "summary.json").read_bytes())["made_for"])
    except (OSError, ValueError, KeyError, TypeError):
        problem = "its summary.json does not say which site it is for"
        raise InputError(f"{folder}: {problem}; copy the whole folder that flowmod optimize wrote") from None
