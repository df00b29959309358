"""An EPANET project, opened from a file as people really save it, in L/s and metres."""

import os
import re
import tempfile
import weakref
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from flowmod.network import toolkit as en
from flowmod.network.errors import HydraulicsError, NetworkError, did_you_mean
from flowmod.network.inp_text import NetworkText, prepare
from flowmod.network.text import read_text

MAX_FILE_MB = 100
KW_PER_HP = 0.7457
LEAST_DIAMETER_MM = 1.0
MOST_REASONS = 20
# A wrong row in one of these changes no pressure, so it is left out and does not stop the work.
UNUSED_SECTIONS = {"TAGS", "QUALITY", "SOURCES", "REACTIONS", "MIXING", "REPORT"}

Floats = NDArray[np.float64]

_last_accepted: dict[str, NetworkText] = {}  # by the file's text, so that it is rewritten and tried only once


class Project:
    """A network file, open in the toolkit as the handle `ph`.

    Indexes are EPANET's, from 1; arrays hold index i at place i - 1. IDs are the file's. The toolkit knows an
    ID that is too long for it by an alias, so take IDs from this class, and pass a file that the toolkit
    saves through `source.with_filed_ids`.
    """

    def __init__(self, path: Path, code_page: str = "cp1252") -> None:
        self.path = path
        self.ph, self.source = _open(path, read_network(path, code_page))
        self.close = weakref.finalize(self, en.deleteproject, self.ph)
        self._aliases = {name: alias for alias, name in self.source.long_ids.items()}
        self._convert_units()
        en.setstatusreport(self.ph, en.NO_REPORT)
        self.start_s = int(en.gettimeparam(self.ph, en.STARTTIME))  # by the clock, from midnight
        self.steady = not en.gettimeparam(self.ph, en.DURATION)  # as filed, whatever is run later

    def _convert_units(self) -> None:
        en.setflowunits(self.ph, en.LPS)
        en.setoption(self.ph, en.PRESS_UNITS, en.METERS)
        # In metric units, filed or converted, toolkit 2.3.5 takes a pump's horsepower for kilowatts.
        for i in np.flatnonzero(self.link_types() == en.PUMP).tolist():
            if en.getpumptype(self.ph, i + 1) == en.CONST_HP:
                power_hp = en.getlinkvalue(self.ph, i + 1, en.PUMP_POWER)
                en.setlinkvalue(self.ph, i + 1, en.PUMP_POWER, power_hp * KW_PER_HP)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def node_count(self) -> int:
        return int(en.getcount(self.ph, en.NODECOUNT))

    @property
    def link_count(self) -> int:
        return int(en.getcount(self.ph, en.LINKCOUNT))

    def node_id(self, index: int) -> str:
        return self.source.with_filed_ids(en.getnodeid(self.ph, index))

    def link_id(self, index: int) -> str:
        return self.source.with_filed_ids(en.getlinkid(self.ph, index))

    def toolkit_id(self, name: str) -> str:
        """What the toolkit calls a node or link."""
        return self._aliases.get(name, name)

    def node_ids(self) -> list[str]:
        return self._as_filed(en.all_node_ids(self.ph))

    def link_ids(self) -> list[str]:
        return self._as_filed(en.all_link_ids(self.ph))

    def _as_filed(self, ids: list[str]) -> list[str]:
        return list(map(self.source.with_filed_ids, ids)) if self.source.long_ids else ids

    def node_types(self) -> NDArray[np.int64]:
        return np.array(en.all_node_types(self.ph))

    def link_types(self) -> NDArray[np.int64]:
        return np.array(en.all_link_types(self.ph))

    def link_ends(self) -> NDArray[np.int64]:
        """Each link's start and end, as places in the node arrays."""
        return np.array(en.all_link_nodes(self.ph)).reshape(-1, 2) - 1

    def node(self, name: str) -> int:
        try:
            return int(en.getnodeindex(self.ph, self.toolkit_id(name)))
        except en.EpanetError:
            hint = did_you_mean(name, self.node_ids())
            raise NetworkError(f'node "{name}" is not in {self.path.name}{hint}') from None

    def link(self, name: str) -> int:
        try:
            return int(en.getlinkindex(self.ph, self.toolkit_id(name)))
        except en.EpanetError:
            hint = did_you_mean(name, self.link_ids())
            raise NetworkError(f'link "{name}" is not in {self.path.name}{hint}') from None

    def ends(self, link: str) -> tuple[str, str]:
        start, end = map(self.node_id, en.getlinknodes(self.ph, self.link(link)))
        return start, end

    def link_type(self, link: str) -> int:
        return int(en.getlinktype(self.ph, self.link(link)))

    def node_values(self, code: int) -> Floats:
        return self._values(en.getnodevalues, code, self.node_count)

    def link_values(self, code: int) -> Floats:
        return self._values(en.getlinkvalues, code, self.link_count)

    def _values(self, read: Any, code: int, count: int) -> Floats:
        buffer = en.doubleArray(count)
        read(self.ph, code, buffer)
        return np.frombuffer(buffer)

    def release(self, links: Collection[str]) -> None:
        """Take the file's controls and rule actions off these links, and leave those of all others."""
        ph, indexes = self.ph, {self.link(name) for name in links}
        for i in range(en.getcount(ph, en.CONTROLCOUNT), 0, -1):
            if en.getcontrol(ph, i)[1] in indexes:
                en.deletecontrol(ph, i)
        for i in range(en.getcount(ph, en.RULECOUNT), 0, -1):
            _, then_count, else_count, _ = en.getrule(ph, i)
            then = [en.getthenaction(ph, i, k + 1) for k in range(then_count)]
            otherwise = [en.getelseaction(ph, i, k + 1) for k in range(else_count)]
            if all(action[0] in indexes for action in then + otherwise):
                en.deleterule(ph, i)
                continue
            for actions, replace in ((then, en.setthenaction), (otherwise, en.setelseaction)):
                kept = [action for action in actions if action[0] not in indexes]
                if actions and not kept:
                    raise NetworkError(
                        f'{self.path.name}: rule "{en.getruleID(ph, i)}" works link '
                        f'"{self.link_id(actions[0][0])}", which the site controls, in one branch and '
                        "other links in the other; split it into two rules"
                    )
                # The toolkit cannot delete an action, but doing another one twice comes to the same.
                for k, action in enumerate(actions):
                    if action[0] in indexes:
                        replace(ph, i, k + 1, *kept[0])

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Name the file and the likely cause in EPANET's errors."""
        try:
            yield
        except en.EpanetError as error:
            raise HydraulicsError(
                f"{self.path.name}: EPANET cannot run the network ({error}): {self.likely_fault()}"
            ) from None

    def likely_fault(self) -> str:
        """What may be to blame where the equations have no solution."""
        diameters_mm = np.where(self.link_types() == en.PUMP, np.inf, self.link_values(en.DIAMETER))
        if diameters_mm.min() < LEAST_DIAMETER_MM:
            link = self.link_id(int(diameters_mm.argmin()) + 1)
            return f'link "{link}" has a diameter of {diameters_mm.min():.4g} mm; give it a real one'
        graph = coo_array((np.ones(self.link_count), self.link_ends().T), shape=(self.node_count,) * 2)
        part = connected_components(graph, directed=False)[1]
        if not (fed := np.isin(part, part[self.node_types() != en.JUNCTION])).all():
            node = self.node_id(int(fed.argmin()) + 1)
            return f'no link joins node "{node}" to a tank or reservoir; connect that part, or remove it'
        return "look for valves in conflict, and for lengths, roughnesses or demands that cannot be right"


def read_network(path: Path, code_page: str) -> str:
    return read_text(path, limit_mb=MAX_FILE_MB, code_page=code_page)


def _open(path: Path, text: str) -> tuple[Any, NetworkText]:
    is_known = text in _last_accepted
    source = _last_accepted[text] if is_known else prepare(path, text)
    with tempfile.TemporaryDirectory(prefix="flowmod-") as scratch:
        clean, report = Path(scratch, "network.inp"), Path(scratch, "report.txt")
        for attempt in range(3):  # as it is, less its wrong unused rows, and less their whole sections
            clean.write_text(source.text, encoding="utf-8")
            ph = en.createproject()
            if not _refusal(ph, clean, os.devnull, solve=not is_known):
                _last_accepted.clear()
                _last_accepted[text] = source
                return ph, source
            en.close(ph)
            refusal = _refusal(ph, clean, str(report), solve=True)  # once more, for the report's reasons
            en.close(ph)
            en.deleteproject(ph)
            complaints = list(_complaints(report.read_text("utf-8", "replace")))
            unused = [
                (row, name)
                for _, reason, row in complaints
                for name in UNUSED_SECTIONS
                if f"[{name}]" in reason
            ]
            if not unused:
                break
            rows, names = zip(*unused, strict=True)
            note = (
                f'rows of [{names[0]}] that EPANET 2.3 refuses, such as "{rows[0]}", are left out; mend them'
            )
            source = source.without(set() if attempt else set(rows), names, source.with_filed_ids(note))
    numbers = {" ".join(line.partition(";")[0].split()): n for n, line in enumerate(text.split("\n"), 1)}
    reasons = []
    for code, reason, row in complaints[:MOST_REASONS]:
        row = source.with_filed_ids(row.partition(";")[0].strip())
        place = f", line {numbers[row]}" if row and row in numbers else ""
        reasons.append(f"{path}{place}: EPANET rejects it (error {code}): {reason}; mend the file")
    raise NetworkError(source.with_filed_ids("\n".join(reasons)) or f"{path}: {refusal}")


def _refusal(ph: Any, inp: Path, report: str, *, solve: bool) -> str | None:
    """With `solve`, open the hydraulics too, since EPANET checks pumps and connections only then."""
    try:
        en.open(ph, str(inp), report, "")
        if solve:
            en.openH(ph)
            en.closeH(ph)
    except en.EpanetError as error:
        return str(error)
    return None


def _complaints(report: str) -> Iterator[tuple[str, str, str]]:
    """Each of EPANET's errors: its code, its reason, and the row that it quotes."""
    rows = [" ".join(row.split()) for row in report.splitlines()]
    for row, following in zip(rows, [*rows[1:], ""], strict=True):
        if (match := re.match(r"(?:Input )?Error (\d+): (.*)", row)) and match[1] != "200":
            yield match[1], match[2].rstrip(":."), following
