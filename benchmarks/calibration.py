"""Plans that are learned from readings, judged by the referees.

field     the field referee's real networks, each with 14 days of history
errors    the same with a further error each, of kinds that the referee does not draw
measured  two real zones, with each few days judged in turn by a plan that was fitted on the others
"""

import argparse
import itertools
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

from benchmarks import SHARED
from benchmarks.real_networks import NETWORK_ERRORS, RECORD_ERRORS, real_field, write_export
from flowmod.calibration.calibrate import NETWORK_FILE, calibrate_exports
from flowmod.plan.build import make_plan
from flowmod.site.model import load_site

from field_referee import read_curves  # isort: skip
from logger_referee import judge_network, judge_plan  # isort: skip

# The readings of each real zone, and into how many folds of whole days they are cut.
MEASURED = {"stkl": (["stkl-first.csv", "stkl-later.csv"], 2), "bwfl-measured": (["bwfl-first.csv"], 3)}
MEASURED_COLUMNS = (
    *(
        "zone and fold",
        "RMSE as filed",
        "calibrated",
        "median as filed",
        "calibrated",
        "within 0.5, 0.75, 2 m",
    ),
    *("held", "claimed", "AZP, m", "as operated", "today, by the plan", "worst, m", "CPU s"),
)
FIELD_COLUMNS = (
    "network",
    "further error",
    "held",
    "claimed",
    "AZP, m",
    "today, m",
    "worst, m",
    "CPU s",
    "found",
)


def learned_plan(path: Path, export: Path, out: Path) -> dict:
    """As `flowmod optimize --history`."""
    site = load_site(path)

    def learn(folder, progress):
        calibration = calibrate_exports(site, [export], folder, progress)
        return calibration.site, calibration.evidence()

    return make_plan(site, out, workers=1, learn=learn)


def field_row(case: str, number: int, error: str, days: int, folder: Path) -> list[object]:
    path = SHARED / "cases" / f"{case}-logged.toml"
    field, place = real_field(path, number, error, folder)
    place += write_export(field, error, folder / "history.csv")
    began = time.process_time()
    summary = learned_plan(path, folder / "history.csv", folder / "plan")
    taken_s = time.process_time() - began
    judged, found = field.judge(read_curves(folder / "plan"), days), summary["calibration"]
    named = [f"{each['kind']} {' '.join(each['places'][:3])}".strip() for each in found["findings"]]
    named += [f"{each['kind']} {each['name']}" for each in found["record_faults"] if each["kind"] != "gap"]
    return [
        f"{case} {number}",
        f"{error} {place}".strip() or "-",
        f"{judged['steps_held']:.1%}",
        f"{summary['curves']['reliability']['held']:.1%}",
        *(f"{judged[key]:.2f}" for key in ("azp_m", "today_azp_m", "worst_shortfall_m")),
        f"{taken_s:.0f}",
        "; ".join(named) or "-",
    ]


def measured_row(case: str, fold: int, folder: Path) -> list[object]:
    """Fitted on all days but those of one fold, and judged on those. Fold 0 fits and judges all days."""
    path, (names, folds) = SHARED / "cases" / f"{case}.toml", MEASURED[case]
    tables = [(SHARED / "measured" / name).read_text(encoding="utf-8").splitlines() for name in names]
    header, rows = tables[0][0], [row for table in tables for row in table[1:]]
    size = len(rows) // folds
    first, last = ((fold - 1) * size, fold * size) if fold else (0, len(rows))
    fitted, judged = folder / "fitted.csv", folder / "judged.csv"
    for file, part in ((fitted, rows[:first] + rows[last:] or rows), (judged, rows[first:last])):
        file.write_text("\n".join([header, *part]), encoding="utf-8")
    began = time.process_time()
    summary = learned_plan(path, fitted, plan := folder / "plan")
    taken_s = time.process_time() - began
    filed, found = judge_network(path, judged), judge_network(path, judged, plan / NETWORK_FILE)
    verdict = judge_plan(path, judged, plan)
    return [
        f"{case} {fold}",
        *(f"{errors[key]:.2f}" for key in ("rmse_m", "median_m") for errors in (filed, found)),
        ", ".join(f"{found[f'within_{metres}_m']:.1%}" for metres in (0.5, 0.75, 2)),
        f"{verdict['steps_held']:.1%}",
        f"{summary['curves']['reliability']['held']:.1%}",
        *(f"{verdict[key]:.2f}" for key in ("azp_m", "operated_azp_m")),
        f"{summary['today_azp_m']:.2f}",
        f"{verdict['worst_shortfall_m']:.2f}",
        f"{taken_s:.0f}",
    ]


def show(row: Sequence[object]) -> None:
    print("|", " | ".join(map(str, row)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=["field", "errors", "measured"], default="field")
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--real", nargs="+", type=int)
    parser.add_argument("--errors", nargs="+", default=[*NETWORK_ERRORS, *RECORD_ERRORS])
    parser.add_argument("--folds", nargs="+", type=int, help="to judge, from 1; 0 fits and judges all days")
    parser.add_argument("--days", type=int, default=40, help="to judge")
    parser.add_argument("--keep", type=Path, help="a folder for the histories and plans")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "WARNING")  # EPANET's, of negative pressures
    with tempfile.TemporaryDirectory() as scratch:

        def folder(*names: object) -> Path:
            (path := (options.keep or Path(scratch)) / "-".join(map(str, names))).mkdir(
                parents=True, exist_ok=True
            )
            return path.resolve()

        if options.part == "measured":
            show(MEASURED_COLUMNS)
            for case in options.cases or MEASURED:
                for fold in options.folds or range(1, MEASURED[case][1] + 1):
                    show(measured_row(case, fold, folder(case, fold)))
            return
        runs = (options.cases or ["net25", "modena", "pescara"], options.real or [4, 5], [""])
        if options.part == "errors":
            runs = (options.cases or ["pescara"], options.real or [7], options.errors)
        show(FIELD_COLUMNS)
        for run in itertools.product(*runs):
            show(field_row(*run, options.days, folder(*run)))


if __name__ == "__main__":
    main()
