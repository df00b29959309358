import csv
import json
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from flowmod.network import toolkit as en

EXAMPLES = Path(__file__).parents[2] / "examples"
SITE = """
[network]
inp = "hilltop.inp"
{network}
[limits]
min_pressure_m = {pressure}
[tariff]
price_per_kwh = [0.08, 0.08, 0.16, 0.16, 0.16, 0.30, 0.30, 0.12]
{tables}
[schedule]
rounds = {rounds}
{schedule}
"""


@pytest.fixture(scope="session")
def examples():
    return EXAMPLES


@pytest.fixture
def hilltop(tmp_path):
    """Write a site for the example works. `edits` are replacements in its network file."""

    def write(schedule="", *, tables="", network="", edits=None, pressure=20, rounds=1):
        text = (EXAMPLES / "hilltop.inp").read_text()
        for old, new in (edits or {}).items():
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "hilltop.inp").write_text(text)
        keys = {"schedule": schedule, "tables": tables, "network": network, "pressure": pressure}
        (tmp_path / "site.toml").write_text(SITE.format(**keys, rounds=rounds))
        return tmp_path / "site.toml"

    return write


@pytest.fixture
def planned(cli, monkeypatch):
    """Run the command with a short search, and then its plan.inp in EPANET with no code of the product."""
    monkeypatch.setattr("flowmod.optimizer.schedule.search.SOLVES_PER_STATION", 50)
    monkeypatch.setattr("flowmod.optimizer.schedule.search.JOINS", 1)

    def run(site, *options, status=0, varying=False, report=False):
        out = site.parent / "plan"
        flags = ["--trust-model"] * (not varying) + ["--no-report"] * (not report)
        result = cli("schedule", site, "--out", out, *options, *flags)
        assert result.exit_code == status, result.stderr
        with (out / "schedule.csv").open() as file:
            rows = [(row["time"], row["link"], float(row["setting"])) for row in csv.DictReader(file)]
        summary = json.loads((out / "summary.json").read_text())
        return SimpleNamespace(
            out=out, result=result, rows=rows, summary=summary, **epanet_day(out / "plan.inp")
        )

    return run


@pytest.fixture(name="epanet_day")
def epanet_day_fixture():
    return epanet_day


def epanet_day(inp):
    """A file as it stands, in its own units: each node's and link's values by step, and the bill."""
    ph = en.createproject()
    en.open(ph, str(inp), os.devnull, "")
    nodes, links = (range(1, en.getcount(ph, kind) + 1) for kind in (en.NODECOUNT, en.LINKCOUNT))
    readers = {
        "pressure": (en.getnodevalue, en.getnodeid, nodes, en.PRESSURE),
        "demand": (en.getnodevalue, en.getnodeid, nodes, en.DEMAND),
        "flow": (en.getlinkvalue, en.getlinkid, links, en.FLOW),
        "kw": (en.getlinkvalue, en.getlinkid, links, en.ENERGY),
    }
    pumps = [i for i in links if en.getlinktype(ph, i) == en.PUMP]
    steps, times, bill = {key: [] for key in readers}, [], 0.0
    en.openH(ph)
    en.initH(ph, 0)
    while True:
        times.append(en.runH(ph))
        for key, (read, _, indexes, code) in readers.items():
            steps[key].append([read(ph, i, code) for i in indexes])
        rate = sum(steps["kw"][-1][i - 1] * _price(ph, i, times[-1]) for i in pumps)
        if not (span := en.nextH(ph)):
            break
        bill += rate * span / 3600
    day = {
        key: {name(ph, i): np.array(steps[key])[:, i - 1] for i in indexes}
        for key, (_, name, indexes, _) in readers.items()
    }
    en.deleteproject(ph)
    return day | {"times": np.array(times), "bill": bill}


def _price(ph, pump, second):
    pattern = int(en.getlinkvalue(ph, pump, en.PUMP_EPAT))
    period = (second + en.gettimeparam(ph, en.PATTERNSTART)) // en.gettimeparam(ph, en.PATTERNSTEP)
    factor = en.getpatternvalue(ph, pattern, period % en.getpatternlen(ph, pattern) + 1) if pattern else 1
    return en.getlinkvalue(ph, pump, en.PUMP_ECOST) * factor
