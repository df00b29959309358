"""Curves and schedule together, on l-town and c-town with their PRVs as devices.

    python -m benchmarks.schedule_joint [CASE ...] [--trust-model] [--keep DIR]

The judge is one EPANET run of the untouched file, under schedule.csv and with curves.json in closed loop.
It is built on the schedule referee, and uses no code of the product. It also judges the schedule alone and
the curves alone. Each of the three plans is made by its own command; with --keep, only once.

The last column is the AZP under the schedule alone, with the curves in force only while no pump runs. Where
a pump draws from the zone that they lower, that is what it takes to use no more energy.
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from epanet import toolkit as en

from benchmarks import JUDGES, SHARED
from benchmarks.schedule_cases import copy_case
from flowmod.output.console import show_table

sys.path.append(str(JUDGES))
import schedule_referee as referee

PRVS = "".join(f'[[prv]]\nname = "{link}"\nlink = "{link}"\n' for link in ("v1", "V45", "V47"))
ADDED = {"l-town": "", "c-town": PRVS}
GAIN, AGREED_M, MOST_SOLVES = 0.5, 0.002, 100


class ClosedLoop:
    """Stands in for the toolkit in the referee, and lets the curves settle each time that it solves."""

    def __init__(self, site: dict[str, Any], curves: list[dict[str, Any]], paused_by: list[int]) -> None:
        self.paused_by = paused_by  # pumps, while any of which runs the valves are as the file has them
        self.links, self.curves = {prv["name"]: prv["link"] for prv in site["prv"]}, curves
        self.times_s: list[int] = []
        self.azp_m: list[float] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(en, name)

    def runH(self, ph: Any) -> int:
        links = {name: en.getlinkindex(ph, link) for name, link in self.links.items()}
        for _ in range(MOST_SOLVES):
            second, errors_m = en.runH(ph), {}
            for curve in self.curves:
                flow = sum(en.getlinkvalue(ph, links[name], en.FLOW) for name in curve["input"])
                link = links[curve["device"]]
                wanted_m = np.interp(flow, *np.array(curve["table"]).T)
                if any(en.getlinkvalue(ph, pump, en.STATUS) for pump in self.paused_by):
                    wanted_m = en.getlinkvalue(ph, link, en.INITSETTING)
                errors_m[link] = wanted_m - en.getlinkvalue(ph, link, en.SETTING)
            if max(map(abs, errors_m.values())) < AGREED_M:
                break
            for link, error_m in errors_m.items():
                en.setlinkvalue(ph, link, en.SETTING, en.getlinkvalue(ph, link, en.SETTING) + GAIN * error_m)
        self.times_s.append(second)
        self.azp_m.append(self._azp_m(ph))
        return int(second)

    def _azp_m(self, ph: Any) -> float:
        if not self.azp_m:
            self._weights = np.zeros(en.getcount(ph, en.NODECOUNT) - en.getcount(ph, en.TANKCOUNT))
            for i in range(1, en.getcount(ph, en.LINKCOUNT) + 1):
                for node in en.getlinknodes(ph, i) if en.getlinktype(ph, i) <= en.PIPE else ():
                    self._weights[node - 1 : node] += en.getlinkvalue(ph, i, en.LENGTH)
        pressures_m = [en.getnodevalue(ph, i + 1, en.PRESSURE) for i in range(len(self._weights))]
        return float(np.average(pressures_m, weights=self._weights))


def judge(site: Path, plan: Path, schedule: Path | None, *, paused: bool = False) -> dict[str, float]:
    """A plan's curves under the schedule in a folder, or under the file's controls."""
    today = referee.Works(site)
    floor_m = referee.pressure_floor(today)
    changes = []
    if schedule:
        with (schedule / "schedule.csv").open(encoding="utf-8", newline="") as file:
            rows = [
                (referee.seconds(r["time"]), r["link"], float(r["setting"])) for r in csv.DictReader(file)
            ]
        changes = referee.from_start(rows, today.start)
    network = referee.Works(site, {link for _, link, _ in changes})
    network.follow(changes)
    curves = json.loads((plan / "curves.json").read_bytes())["curves"]
    referee.en = loop = ClosedLoop(today.site, curves, network.pumps if paused else [])
    try:
        score: dict[str, float] = network.score(floor_m)
    finally:
        referee.en = en
    return score | {"azp_m": float(np.average(loop.azp_m[:-1], weights=np.diff(loop.times_s)))}


def measure(case: str, folder: Path, options: list[str]) -> list[object]:
    site = copy_case(SHARED / "cases" / f"{case}.toml", folder, ADDED[case])
    pumps, curves, joint = (folder / f"{case}-{part}" for part in ("schedule", "curves", "joint"))
    for out, command in (
        (pumps, ["schedule"]),
        (joint, ["schedule", "--with-curves", "--workers", "1"]),
        (curves, ["optimize", "--workers", "1"]),
    ):
        if not (out / "summary.json").exists():
            arguments = [sys.executable, "-m", "flowmod", *command, str(site), "--out", str(out), *options]
            subprocess.run(arguments, stdout=subprocess.DEVNULL, check=True)
    both, fallback = judge(site, joint, joint), judge(site, joint, None)
    alone = referee.judge(site, pumps)["schedule"]
    return [
        case,
        *(each[key] for key in ("cost", "energy_kwh") for each in (both, alone)),
        both["azp_m"],
        judge(site, curves, None)["azp_m"],
        both["worst_shortfall_m"],
        fallback["worst_shortfall_m"],
        both["worst_level_deficit_m"],
        int(both["tanks_emptied"]),
        judge(site, curves, pumps, paused=True)["azp_m"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(ADDED))
    parser.add_argument("--trust-model", action="store_true")
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # EPANET warns at each step with a pump that cannot deliver
    with tempfile.TemporaryDirectory(prefix="flowmod-") as scratch:
        (folder := arguments.keep or Path(scratch)).mkdir(exist_ok=True)
        rows = [measure(case, folder, ["--trust-model"] * arguments.trust_model) for case in arguments.cases]
    pairs = ["cost", "alone", "kWh", "alone", "AZP", "alone"]
    show_table(["case", *pairs, "short, m", "in fallback", "end down, m", "emptied", "AZP, paused"], rows)


if __name__ == "__main__":
    main()
