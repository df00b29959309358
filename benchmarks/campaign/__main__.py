"""The real controller against the simulated PLC, on a virtual clock. Exits with 1 if a figure is missed.

    python -m benchmarks.campaign                      everything, at full size
    python -m benchmarks.campaign direct -n 5000       some sequences of one mode
    python -m benchmarks.campaign pair --show 17       one sequence, cycle by cycle

direct  random faults, with the controller calling the PLC
modbus  the same through its Modbus client and a pymodbus server
opcua   the same through its OPC UA client and an asyncua server, and on mixed sites
pair    two controllers, under kills and partitions as well
noise   the plant's flow beside Bristol's; -n is the number of days
travel  the setpoint's travel in 16 h of real noise; -n is the number of days tried
year    false alarms and memory, with no faults; -n is the number of days
"""

import argparse
import gc
import sys
import time
from functools import partial

from benchmarks import SHARED
from benchmarks.campaign.draws import MODES
from benchmarks.campaign.long_run import long_run, travel
from benchmarks.campaign.roughness import measured_roughness, plant_roughness
from benchmarks.campaign.sequence import FAILURES, Tally, campaign
from flowmod.base.cores import core_count
from flowmod.optimizer.pool import process_map
from flowmod.output.console import show_table
from flowmod.sim.settings import REAL_FLOW_SPAN

SIZES = {"direct": 100_000, "modbus": 1000, "opcua": 100, "pair": 5000, "noise": 9, "travel": 3, "year": 365}
BATCHES = {"modbus": 20, "opcua": 5}  # the sequences of one task; otherwise 100
MOST_TRAVEL_M = 60
MOST_ALARMS_A_MONTH = 1
MOST_GROWTH = 0.01  # of the memory blocks in use, from a quarter of the run to its end


def _timed(mode: str, seeds: range) -> Tally:
    began_s = time.process_time()
    gc.collect()
    gc.freeze()  # or collections keep walking every module and site
    tally = campaign(mode, seeds)
    tally.counts["cpu_ms"] = round(1000 * (time.process_time() - began_s))
    return tally


def run_sequences(mode: str, seeds: range, workers: int, cpu_minutes: float | None) -> bool:
    total, batch = Tally(), BATCHES.get(mode, 100)
    with process_map(partial(_timed, mode), workers) as run_all:
        for tally in run_all(seeds[i : i + batch] for i in range(0, len(seeds), batch)):
            total.add(tally)
            for seed, failures in tally.failures.items():
                print(f"{mode} {seed}: {'; '.join(failures)}", flush=True)
            if cpu_minutes and total.counts["cpu_ms"] > 60_000 * cpu_minutes:
                break
    keys = (
        "sequences",
        "faults",
        "long_faults",
        "minutes",
        "writes",
        "misled",
        "left_to_operator",
        *FAILURES,
        "cpu_ms",
    )
    show_table(["Count", mode], [(key, total.counts[key]) for key in keys])
    return not total.failures


def run_noise(days: int) -> bool:
    """The plant's jitter must be no less than that of Bristol's calmest meter."""
    span, jitter = plant_roughness(days)
    export = SHARED / "measured" / "bwfl-first.csv"
    meters = measured_roughness(export) if export.exists() else []
    rows = [("the plant", None, 100 * jitter), *((name, lps, 100 * own) for name, lps, own in meters)]
    show_table(["Meter", "Median flow (L/s)", "Jitter of quarter hours (%)"], rows)
    print(f"Within a quarter hour, the plant's readings span {span:.1%} of their mean.")
    return span > 0.95 * REAL_FLOW_SPAN and jitter >= min((own for *_, own in meters), default=0)


def run_travel(seeds: range) -> bool:
    rows = [(seed, *travel(seed)) for seed in seeds]
    show_table(["Seed", "Travel in 16 h (m)", "Share of minutes held", "Alarms"], rows)
    return all(metres < MOST_TRAVEL_M and not alarms for _, metres, _, alarms in rows)


def run_year(days: int, period_s: float, seed: int) -> bool:
    gc.freeze()  # or each day's collection walks every module
    run = long_run(days, period_s, seed)
    shown = sorted({0, days // 4, days // 2, days - 1})
    show_table(["After day", "Memory blocks"], [(day + 1, run.blocks[day]) for day in shown])
    print(
        f"Alarms in {days} days at a period of {period_s:g} s: {dict(run.alarms) or 'none'}",
        *run.breaches,
        sep="\n",
    )
    is_flat = run.blocks[-1] <= run.blocks[days // 4] * (1 + MOST_GROWTH)
    return is_flat and not run.breaches and run.alarms.total() <= MOST_ALARMS_A_MONTH * max(days / 30.4, 1)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=SIZES)
    parser.add_argument("-n", type=int, help="how many sequences or days")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one sequence")
    parser.add_argument("--period", type=float, default=60, help="of the year, in seconds")
    parser.add_argument("--cpu-minutes", type=float, help="end a mode's sequences early, after this long")
    parser.add_argument("--workers", type=int, default=core_count())
    given = parser.parse_args()
    if given.show is not None:
        print(campaign(given.part or "direct", [given.show], is_verbose=True).failures)
        return
    passed = True
    for part in [given.part] if given.part else SIZES:
        seeds = range(given.seed, given.seed + (given.n or SIZES[part]))
        if part in MODES:
            passed &= run_sequences(part, seeds, given.workers, given.cpu_minutes)
        elif part == "noise":
            passed &= run_noise(len(seeds))
        elif part == "travel":
            passed &= run_travel(seeds)
        else:
            passed &= run_year(len(seeds), given.period, given.seed)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
