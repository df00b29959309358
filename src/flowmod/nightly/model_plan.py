"""The nightly plan of a site with a model: calibrate, then the pump schedule and the curves."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from flowmod.controller.history import HistoryError
from flowmod.controller.store import CURVES, SCHEDULE, PlanStore, StoredPlan
from flowmod.curves.curve import Curve, read_curves
from flowmod.errors import JobError
from flowmod.nightly.admission import schedule_hold
from flowmod.nightly.approach import with_limited_fall, with_limited_unseen_rise
from flowmod.nightly.distance import curve_changes
from flowmod.nightly.draft import DraftPlan
from flowmod.nightly.learning import LearnedSite, coming_day, learn, remembered_by
from flowmod.nightly.observed import observe
from flowmod.nightly.replanned import schedule_in_force
from flowmod.output.console import Progress
from flowmod.output.result_folder import FILE_LIST
from flowmod.plan.build import LEARNING_SHARE, make_plan, part_of
from flowmod.site.model import Site

NOTABLE_M = 0.1


def plan_with_model(
    draft: DraftPlan, levels_m: Mapping[str, float], workers: int | None, progress: Progress | None
) -> StoredPlan:
    """Make the plan and store it."""
    site, folder, live = draft.site, draft.folder, draft.live
    learned = _learn(site, draft.store, folder, draft.now, part_of(progress, 0, LEARNING_SHARE))
    draft.notes, draft.alarms = list(learned.notes), learned.alarms
    learned.write(folder)
    hold = ""
    if scheduled := bool(site.schedule and site.schedule.commanded):
        if live and live.curves:
            shutil.copyfile(live.curves, folder / CURVES)
        hold = _add_schedule(draft, learned, levels_m)
        if not site.devices:
            return draft.add(hold)
        if live and live.curves and not hold:
            # A schedule lasts a day, so it does not wait for curves that may fail or need approval.
            draft.add("", f"The curves are those of plan {live.version}.")

    most_m = 0.0 if learned.lost_loggers else min(site.nightly.max_fall_m, site.nightly.max_change_m)
    approach = _Approach(read_curves(live.curves) if live and live.curves else (), most_m, learned)

    def design(pump_states: Sequence[Mapping[str, float]] = ()) -> None:
        make_plan(
            site,
            made := folder / "curves",
            workers=workers,
            progress=part_of(progress, LEARNING_SHARE, 1),
            learn=learned.learner,
            adjust=approach,
            pump_states=pump_states,
        )
        for path in made.iterdir():
            if path.name != FILE_LIST:
                path.replace(folder / path.name)
        shutil.rmtree(made)

    if scheduled:
        from flowmod.pump_schedule.joint import design_for_pump_states

        design_for_pump_states(learned.site, folder, design)
        hold = _add_schedule(draft, learned, levels_m)
    else:
        design()
    if approach.left_m >= NOTABLE_M:
        draft.notes.append(
            f"Setpoints fall by at most {most_m:g} m tonight; up to {approach.left_m:.1f} m more is left for "
            "later nights."
        )
    return draft.add_curves(hold or _hours_hold(learned))


@dataclass
class _Approach:
    """Limits the move from the live curves, and notes how much of a fall it held back."""

    live: Sequence[Curve]
    most_m: float
    learned: LearnedSite
    left_m: float = 0.0

    def __call__(self, wanted: Sequence[Curve]) -> list[Curve]:
        wanted = with_limited_unseen_rise(
            self.live, wanted, self.learned.filed.nightly.max_change_m, self.learned.highest_lps
        )
        limited = with_limited_fall(self.live, wanted, self.most_m)
        self.left_m = max(change.down_m for change in curve_changes(limited, wanted))
        return limited


def _learn(site: Site, store: PlanStore, folder: Path, now: datetime, bar: Progress | None) -> LearnedSite:
    day, earlier = coming_day(site, now), remembered_by(site, store.folder.parent)
    try:
        return learn(site, observe(site, store.folder.parent, now), day, folder, earlier, bar)
    except (HistoryError, JobError) as error:
        if store.active_plan().plan:
            raise  # the live plan knows more than the model does
        return LearnedSite(site, day, [f"The model is used as it is: {error}"], earlier)


def _add_schedule(draft: DraftPlan, learned: LearnedSite, levels_m: Mapping[str, float]) -> str:
    """For the draft's curves. Returns why it must wait, if it must."""
    from flowmod.nightly.pump_schedule import draft_schedule

    draft_schedule(
        learned.site,
        draft.folder,
        levels_m,
        draft.now,
        in_force=schedule_in_force(draft.store.folder.parent, draft.live),
        ensemble=learned.calibration.ensemble if learned.calibration else None,
    )
    return schedule_hold(draft.site, draft.live, draft.folder / SCHEDULE)


def _hours_hold(learned: LearnedSite) -> str:
    """A controller that reads the valves' positions picks its curves by the site file's timetable."""
    moved = learned.calibration.site_corrections["closed"] if learned.calibration else {}
    if moved and any(valve.tags for valve in learned.filed.boundary_valve):
        return f'boundary valve "{next(iter(moved))}" keeps other hours than the site file says; correct that'
    return ""
