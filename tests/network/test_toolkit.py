import importlib.util
import warnings

import numpy as np
import pytest
from epanet import toolkit as official

from flowmod.errors import JobError
from flowmod.network import toolkit
from flowmod.network.project import Project
from flowmod.network.toolkit_library import library_path
from tests.conftest import ROOT

NETWORKS = ["bwfl", "c-town", "exnet", "ky8", "l-town", "modena", "net25", "net3", "pa2", "pescara"]
NETWORKS += ["richmond-skeleton", "stkl", "van-zyl", "unedited/02-us-style", "unedited/ca1", "unedited/dtown"]
NETWORKS += ["unedited/ky16", "unedited/net6", "unedited/pamapur"]


def first_hours(en, path, report):
    """The time, every 7th head and every 7th flow at each of EPANET's steps."""
    project, rows = en.createproject(), []
    en.open(project, str(path), str(report), "")
    en.openH(project)
    en.initH(project, 0)
    nodes, links = (range(1, en.getcount(project, kind) + 1, 7) for kind in (en.NODECOUNT, en.LINKCOUNT))
    with warnings.catch_warnings(action="ignore"):
        while len(rows) < 12:
            rows.append([en.runH(project)])
            rows[-1] += [en.getnodevalue(project, i, en.HEAD) for i in nodes]
            rows[-1] += [en.getlinkvalue(project, i, en.FLOW) for i in links]
            if not en.nextH(project):
                break
    en.closeH(project)
    en.deleteproject(project)
    return np.array(rows)


@pytest.fixture(scope="module")
def on_epyt():
    """The same module on epyt's library, which Windows, macOS and Python 3.13 get."""
    module = importlib.util.module_from_spec(toolkit.__spec__)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importlib.util, "find_spec", find_all_but_owa)
        toolkit.__spec__.loader.exec_module(module)
        assert "epyt" in library_path().parts
    return module


def find_all_but_owa(name, find=importlib.util.find_spec):
    return None if name == "epanet" else find(name)


@pytest.mark.parametrize("name", NETWORKS)
def test_results_of_both_builds_are_those_of_the_official_wrapper(name, on_epyt, shared, tmp_path):
    path = shared / "networks" / f"{name}.inp"
    expected = first_hours(official, path, tmp_path / "report")
    for build in (toolkit, on_epyt):
        assert first_hours(build, path, tmp_path / "report") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("units", ["GPM", "LPS"])
def test_a_pump_draws_the_power_that_its_file_states_with_both_builds(units, on_epyt, tmp_path, monkeypatch):
    (tmp_path / "pump.inp").write_text(
        "[JUNCTIONS]\na 0 0\nb 0 100\n[RESERVOIRS]\nr 10\n[PIPES]\np a b 100 300 120\n"
        f"[PUMPS]\npump r a POWER 20\n[ENERGY]\nGlobal Efficiency 100\n[OPTIONS]\nUnits {units}\n"
    )
    for en in (toolkit, on_epyt):
        monkeypatch.setattr("flowmod.network.project.en", en)
        with Project(tmp_path / "pump.inp") as project:
            en.openH(project.ph)
            en.initH(project.ph, 0)
            en.runH(project.ph)
            drawn_kw = en.getlinkvalue(project.ph, project.link("pump"), en.ENERGY)
        assert drawn_kw == pytest.approx(20 if units == "LPS" else 20 * 0.7457, rel=0.001)


def test_constants_are_those_of_the_official_wrapper():
    names = [name for name in vars(toolkit) if name.isupper() and name[0] != "_"]
    names = set(names) - {"FIRST_ERROR", "TEXT_BYTES"}
    assert len(names) > 50
    assert {name: getattr(toolkit, name) for name in names} == {
        name: getattr(official, name) for name in names
    }


def test_an_error_has_epanets_text_and_an_id_keeps_its_accents(tmp_path):
    project = toolkit.createproject()
    toolkit.open(project, str(ROOT / "examples" / "hilltop.inp"), str(tmp_path / "report"), "")
    assert toolkit.getnodeid(project, toolkit.addnode(project, "Höhe", toolkit.JUNCTION)) == "Höhe"
    with pytest.raises(toolkit.EpanetError, match=r"Error 203: .*undefined node"):
        toolkit.getnodeindex(project, "nowhere")
    toolkit.deleteproject(project)


def test_a_machine_without_a_library_is_told_how_to_get_one(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", find_all_but_owa)
    monkeypatch.setattr("platform.machine", lambda: "riscv64")
    with pytest.raises(JobError, match="FLOWMOD_EPANET"):
        library_path()
