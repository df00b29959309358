"""`flowmod run`: the controller, and the tasks that run beside it."""

import asyncio
import gc
import json
import subprocess
import sys
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from flowmod.controller.alarms import AlarmKind
from flowmod.controller.bursts import Zone
from flowmod.controller.dispatch import ScheduleDispatcher
from flowmod.controller.history import FILE_NAME, HistoryError, Record
from flowmod.controller.journal import log
from flowmod.controller.links.bridge import Bridge
from flowmod.controller.loop import Controller
from flowmod.controller.notify.sender import DELIVERY_FAILED, AlarmSender
from flowmod.controller.ports import Clock, PlantPort, SystemClock
from flowmod.controller.recorder import Recorder
from flowmod.controller.store import StoredPlan
from flowmod.controller.store_files import locked
from flowmod.controller.systemd import Notifier
from flowmod.curves.curve import CurveError, read_curves
from flowmod.errors import FlowmodError, InputError, JobError
from flowmod.live.config import controller_config
from flowmod.live.feedback_file import keep_saving_feedback, recall_feedback, save_feedback
from flowmod.live.pump_schedule import attach_dispatcher, stored_schedule
from flowmod.live.signals import stop_signals, until
from flowmod.live.status import status_page
from flowmod.live.tags import site_bridge
from flowmod.live.usual_flows import read_usual_flows
from flowmod.nightly.link_statuses import LinkStatusFile
from flowmod.nightly.scheduler import Renewal
from flowmod.site.fingerprint import check_curves_in_range, check_plan_fits, made_for, plan_fingerprint
from flowmod.site.model import Site

LOCK_NAME = "controller.lock"

_RENEWAL = "nightly job"
_CHECK_EVERY_S = 1.0
_RESTART_AFTER_S = 60.0
_REACH_LIMIT_S = 30.0


def build_controller(
    site: Site,
    plant: PlantPort,
    clock: Clock,
    record: Callable[[Sequence[Record]], None] | None = None,
    seed: int | None = None,
) -> Controller:
    """The site's controller, for a process that may load the network."""
    reach = {}
    if _needs_reach(site):
        from flowmod.live.logger_reach import logger_reach

        reach = logger_reach(site)
    controller = Controller(controller_config(site, reach), plant, clock, record, seed)
    attach_dispatcher(site, controller)
    return controller


def take_plan(
    controller: Controller, folder: Path, label: str, reason: str, *, may_lower: bool = True
) -> None:
    """Put a plan folder in control. One that cannot be used raises, and changes nothing.

    Without `may_lower`, the plan's spare pressure is not used, so that loggers only raise its curves.
    """
    dispatcher = next(
        (source for source in controller.command_sources if isinstance(source, ScheduleDispatcher)), None
    )
    timetable = stored_schedule(dispatcher, folder) if dispatcher else None
    if not (controller.config.devices or timetable):
        raise InputError(f"{folder}: holds no schedule for this site's pumps; flowmod schedule makes one")
    curves = read_curves(folder / "curves.json") if controller.config.devices else ()
    try:
        controller.set_plan(curves if may_lower else [replace(c, spare=()) for c in curves], label, reason)
    except CurveError as error:
        raise InputError(f"{folder / 'curves.json'}: {error}") from None
    if dispatcher:
        dispatcher.follow(timetable)


def run_site(site: Site, plan: Path | None, state: Path) -> None:
    """Control until SIGTERM or Ctrl-C. Wrong input is refused before anything is written."""
    config = controller_config(site, reach_from_child(site) if _needs_reach(site) else None)
    if not any(tag.write for tag in config.tags.values()):
        raise InputError(
            f"{site.path}: there is nothing to control; add a [[prv]], a [[vsp]] or pump command tags"
        )
    if plan:
        plan = plan.parent if plan.name == "curves.json" else plan
        for warning in check_plan_fits(site, plan):
            log.warning("%s", warning)
    bridge = site_bridge(site, state)
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(state / LOCK_NAME, wait=False))
        except BlockingIOError:
            raise JobError(
                f"{state}: another controller is running on this state folder; stop it first"
            ) from None
        except OSError as error:
            raise InputError(f"{state}: cannot be written: {error.strerror}; give another --state") from None
        sender = stack.enter_context(AlarmSender(site.alarms, site.path.stem))
        recorder = Recorder(state / FILE_NAME, site.control.history_mb)
        stack.callback(recorder.close)
        controller = Controller(config, bridge, SystemClock(), recorder.record)
        recall_feedback(controller, state)
        dispatcher = attach_dispatcher(site, controller)
        controller.alarms.listeners.append(sender.tell)
        service = _Service(site, state, controller, bridge, recorder, sender)
        statuses = LinkStatusFile(state, dispatcher) if dispatcher else None
        if plan:
            service.take_plan(plan, str(plan), "given with --plan")
        levels_m = dispatcher.levels_m if dispatcher else dict[str, float]
        plans = plan or Renewal(
            site,
            state,
            service.take_stored_plan,
            service.take_renewal_alarms,
            levels_m=levels_m,
            dispatcher=dispatcher,
        )
        if url := stack.enter_context(status_page(site, controller, state, plans)):
            log.info("the status page is at %s", url)
        gc.collect()  # what loading the site left behind makes room for the loop
        asyncio.run(service.run(None if isinstance(plans, Path) else plans, statuses))


class _Service:
    """The running process: the control loop, and the tasks beside it."""

    def __init__(
        self,
        site: Site,
        state: Path,
        controller: Controller,
        bridge: Bridge,
        recorder: Recorder,
        sender: AlarmSender,
    ) -> None:
        self.site, self.state, self.fingerprint = site, state, made_for(site)
        self.controller, self.bridge, self.recorder, self.sender = controller, bridge, recorder, sender
        self.notifier = Notifier(site.control.period_s)

    def take_plan(self, folder: Path, label: str, reason: str) -> None:
        plan = plan_fingerprint(folder)
        has_lost_a_logger = plan is not None and plan.has_lost_a_logger(self.fingerprint)
        take_plan(self.controller, folder, label, reason, may_lower=not has_lost_a_logger)

    def take_stored_plan(self, plan: StoredPlan) -> None:
        if plan.curves:
            check_curves_in_range(self.site, read_curves(plan.curves), plan.curves)
        self.take_plan(plan.folder, str(plan.version), "it is the plan store's live plan")

    def take_renewal_alarms(self, messages: Mapping[str, str]) -> None:
        alarms = self.controller.alarms
        for kind in {*messages, *(alarm.kind for alarm in alarms.active if alarm.subject == _RENEWAL)}:
            alarms.set(kind, _RENEWAL, messages.get(kind))

    async def run(self, renewal: Renewal | None, statuses: LinkStatusFile | None) -> None:
        controller, mode = self.controller, self.site.control.mode
        controller.note("controller", "", "started", f"{self.site.path}, in {mode} mode")
        if mode == "shadow":
            log.info('nothing is written in shadow mode; mode = "live" under [control] ends it')
        jobs: dict[str, Callable[[], Awaitable[None]]]
        jobs = {"self-check": self._check_itself, "usual flows": self._learn_usual_flows}
        jobs |= {"feedback file": lambda: keep_saving_feedback(controller, self.state)}
        jobs |= {"renewal": renewal.run} if renewal else {}
        jobs |= {"pump states": statuses.keep_saving} if statuses else {}
        beside = [asyncio.create_task(self._keep_running(name, job)) for name, job in jobs.items()]
        with stop_signals() as signalled:
            async with self.bridge:
                try:
                    await until(signalled, controller.run(self.notifier.alive))
                finally:
                    self.notifier.stopping()
                    for task in beside:
                        task.cancel()
                    signalled.clear()
                    log.info("stopping; a second signal leaves at once")
                    await until(signalled, controller.stop(self.notifier.still_stopping))
            await asyncio.wait(beside)
            await save_feedback(controller, self.state)
            if statuses:
                await statuses.save()
        controller.note("controller", "", "stopped", "it was told to")

    async def _keep_running(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        """A task's failure is an alarm, and never the end of control."""
        while True:
            try:
                await job()
            except Exception as error:
                why = str(error) if isinstance(error, FlowmodError) else repr(error)
                self.controller.alarms.set(AlarmKind.TASK_FAILED, name, f"{why}; it will be started again")
            await asyncio.sleep(_RESTART_AFTER_S)
            self.controller.alarms.set(AlarmKind.TASK_FAILED, name, None)

    async def _check_itself(self) -> None:
        while True:
            self.controller.alarms.set(AlarmKind.HISTORY, "", self.recorder.fault)
            self.controller.alarms.set_all(AlarmKind.CERTIFICATE, self.bridge.expiry_warnings())
            self.controller.alarms.set_all(DELIVERY_FAILED, self.sender.faults)
            await asyncio.sleep(_CHECK_EVERY_S)

    async def _learn_usual_flows(self) -> None:
        """Read the history once for each zone that a plan brings. A failing history has its own alarm."""
        bursts, history, learned = self.controller.bursts, self.state / FILE_NAME, set[Zone]()
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            if zones := [zone for zone in bursts.zones if zone not in learned]:
                arguments = (history, zones, self.site.control.timezone, self.controller.clock.unix_s())
                with suppress(HistoryError):
                    bursts.adopt(await asyncio.to_thread(read_usual_flows, *arguments))
                learned.update(zones)


def _needs_reach(site: Site) -> bool:
    return site.has_model and len(site.devices) > 1 and any(logger.devices is None for logger in site.logger)


def reach_from_child(site: Site) -> dict[str, list[str]]:
    """The devices that reach each logger, without loading the network into this process."""
    command = [sys.executable, "-P", "-m", "flowmod.live.logger_reach", str(site.path.absolute())]
    try:
        child = subprocess.run(command, capture_output=True, check=True, timeout=_REACH_LIMIT_S)
        return dict(json.loads(child.stdout))
    except (subprocess.SubprocessError, OSError, ValueError):
        log.warning("the network cannot be read here, so a logger that names no devices raises them all")
        return {}
