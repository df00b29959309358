"""`flowmod check --connect` and `flowmod browse`."""

import json
import math
import re
from datetime import UTC, datetime

import pytest

from flowmod.live.connection_check import survey_site
from flowmod.site.model import load_site
from tests.controller.plc import Plc
from tests.controller.stand import write_site
from tests.links.rtu import Rtu, words

# One main, whose customer takes from 10 to 40 L/s.
NETWORK = """[JUNCTIONS]\na 0 0\nb 0 0\nc 0 20 day\n[RESERVOIRS]\nr 80
[PIPES]\np1 r a 100 300 130\np2 b c 500 300 130
[VALVES]\nv a b 300 PRV 35\n[PATTERNS]\nday 0.5 1 2 1
[TIMES]\nDURATION 24:00\nPATTERN TIMESTEP 6:00\n[OPTIONS]\nUNITS LPS\n"""


@pytest.fixture(scope="module")
def _one_plc(tmp_path_factory):
    plc = Plc(tmp_path_factory.mktemp("plc"))
    yield plc
    plc.close()


@pytest.fixture
def plc(_one_plc):
    _one_plc.reset()
    return _one_plc


@pytest.fixture
def rtu():
    with Rtu().on_a_thread() as rtu:
        for table in ("input", "holding"):
            rtu.put(1, table, 0, [0] * 20)
        rtu.put(1, "input", 10, words("f", 21.37))
        rtu.put(1, "holding", 10, [35])
        yield rtu
    assert not rtu.writes


@pytest.fixture
def check(rtu, tmp_path, cli):
    def run(
        flow='"input=10;float32"',
        setpoint='"holding=10;int16"',
        keys="min_m = 15\nmax_m = 60",
        *options,
        network=NETWORK,
    ):
        (tmp_path / "main.inp").write_text(network)
        (tmp_path / "site.toml").write_text(
            f'network.inp = "main.inp"\nlimits.min_pressure_m = 15\n[[prv]]\nname = "hill"\nlink = "v"\n'
            f'endpoint = "{rtu.endpoint}"\ntags.flow = {flow}\ntags.setpoint = {setpoint}\n{keys}\n'
        )
        return cli("check", tmp_path / "site.toml", "--connect", *options)

    return run


def first_advice(result):
    assert result.exit_code == 2
    return re.search(r"site\.toml: .*?it would be [^ ]+ [^ ]+ with (.*?)(, or |$)", result.stderr, re.M)[1]


def test_right_site_passes_and_shows_what_each_value_means(check, rtu):
    rtu.put(1, "holding", 10, [352])
    result = check(setpoint='{ address = "holding=10;int16", scale = 0.1 }')
    assert result.exit_code == 0 and re.search(
        r"setpoint +unit=1;holding=10;int16 +352 .* ok +35.2 m", result.stdout
    )
    assert result.stderr.count("warning") == 1 and "no heartbeat" in result.stderr


@pytest.mark.parametrize("keys", ["min_m = 15\nmax_m = 60", "today_m = 35", ""])
@pytest.mark.parametrize(
    ("code", "held", "advice"),
    [
        ("h", 350, "scale = 0.1"),
        ("h", 3500, "scale = 0.01"),
        ("f", 3.43, 'pressure_unit = "bar"'),
        ("f", 343.2, 'pressure_unit = "kPa"'),
    ],
)
def test_setpoint_in_another_unit_or_scale_fails_with_the_one_that_fits(check, rtu, keys, code, held, advice):
    rtu.put(1, "holding", 10, words(code, held))
    assert (
        first_advice(
            check('"input=10;float32"', f'"holding=10;{"int16" if code == "h" else "float32"}"', keys)
        )
        == advice
    )


@pytest.mark.parametrize(
    ("held", "advice"),
    [
        (90.0, 'flow_unit = "m3/h"'),
        (0.021, 'flow_unit = "m3/s"'),
        (333.0, 'flow_unit = "gpm"'),
        (-21.0, "scale = -1"),
    ],
)
def test_flow_in_another_unit_fails_with_the_one_that_fits(check, rtu, held, advice):
    rtu.put(1, "input", 10, words("f", held))
    assert first_advice(check()) == advice


@pytest.mark.parametrize(("held", "is_doubted"), [(5.0, False), (50.0, False), (70.0, True), (3.0, True)])
def test_flow_that_a_wrong_model_could_explain_passes(check, rtu, held, is_doubted):
    rtu.put(1, "input", 10, words("f", held))
    result = check()
    assert result.exit_code == 0 and ("outside the expected" in result.stderr) == is_doubted


def test_flow_that_run_would_keep_out_of_live_fails_by_the_plan(check, rtu, tmp_path):
    rtu.put(1, "input", 10, words("f", 3.0))
    curves = [{"device": "hill", "input": ["hill"], "table": [[10, 25], [40, 40]]}]
    (tmp_path / "curves.json").write_text(json.dumps({"format": 1, "curves": curves}))
    result = check('"input=10;float32"', '"holding=10;int16"', "", "--plan", tmp_path / "curves.json")
    assert result.exit_code == 2 and "it should be 5 to" in result.stderr


@pytest.mark.parametrize("held", [21.37, 20.0])
@pytest.mark.parametrize(
    "typed",
    [
        "input=10;float32;low-word-first",
        "input=11;float32",
        "input=9;float32",
        "input=11;float32;low-word-first",
        "input=30011;float32",
    ],
)
def test_wrong_word_order_or_address_fails_with_the_one_that_fits(check, rtu, typed, held):
    rtu.put(1, "input", 10, words("f", held))
    result = check(f'"{typed}"')
    assert result.exit_code == 2 and 'address "unit=1;input=10;float32"' in result.stderr


def test_setpoint_of_zero_fails_unless_a_gauge_tells_where_the_valve_stands(check, rtu):
    assert first_advice(check(setpoint='"holding=11;int16"')) == 'address "unit=1;holding=10;int16"'
    result = check('"input=10;float32"', '"holding=11;int16"', 'tags.pressure = "holding=10"')
    assert result.exit_code == 0 and "holds 0" in result.stderr


def test_logger_in_bar_fails(check, rtu):
    rtu.put(1, "input", 0, words("f", 2.9))
    logger = f'[[logger]]\nname = "end"\nnode = "c"\nendpoint = "{rtu.endpoint}"\n'
    logger += 'tags.pressure = "input=0;float32"'
    assert first_advice(check(keys=logger)) == 'pressure_unit = "bar"'


def test_not_a_number_fails_and_the_json_stays_valid(check, rtu):
    rtu.put(1, "input", 10, words("f", math.nan))
    result = check('"input=10;float32"', '"holding=10;int16"', "", "--json")
    rows = json.loads(result.stdout, parse_constant=pytest.fail)["connection"]["tags"]
    assert result.exit_code == 2 and "no measurement" in rows[0]["problem"]


def test_server_that_is_silent_is_a_failed_job_and_no_wrong_input(check, rtu):
    rtu.dead = {1: None}
    result = check(keys="[modbus]\ntimeout_s = 0.2")
    assert result.exit_code == 1 and "check unit=" in result.stderr


def test_survey_shows_each_tags_value_type_unit_and_writability_and_writes_nothing(plc, tmp_path):
    survey = survey_site(load_site(write_site(tmp_path, plc.endpoint)))
    rows = {row.role: (row.value, row.type, row.unit, row.writable) for row in survey.tags}
    assert rows["flow"] == (108, "Float", "m3/h", False) and rows["setpoint"] == (3, "Float", "bar", True)
    assert len(survey.warnings) == 1 and "is not judged" in survey.warnings[0]  # it has no network file
    assert not (survey.problems or plc.writes or (tmp_path / "site.state").exists())


def test_survey_lists_every_wrong_tag_at_once(plc, tmp_path):
    site = write_site(tmp_path, plc.endpoint, units="L/s", setpoint="Outlet", pressure="Whole", remote="Nope")
    causes = ["in m³/h on the server", "cannot be written", "scale = 0.01", "not a tag"]
    for cause, problem in zip(causes, survey_site(load_site(site)).problems, strict=True):
        assert cause in problem


def test_heartbeat_that_cannot_be_read_is_only_a_warning(plc, tmp_path):
    plc.set("Beat", 0, "BadNotReadable")
    survey = survey_site(load_site(write_site(tmp_path, plc.endpoint)))
    assert not survey.problems and "standby" in survey.warnings[-1]


def test_each_redundant_server_is_checked(plc, tmp_path, free_port):
    site = write_site(
        tmp_path, plc.endpoint, f'security = "none"\nbackup_endpoints = ["opc.tcp://127.0.0.1:{free_port}"]'
    )
    survey = survey_site(load_site(site))
    assert survey.tags and f"{free_port}: no server answers" in survey.unreachable[0]


def test_browse_lists_tags_with_addresses_that_a_site_takes(plc, cli):
    tags = json.loads(cli("browse", plc.endpoint, "--find", "plc/", "--json").stdout)
    expected = {
        "path": "plc/Setpoint",
        "address": "nsu=urn:plc;s=Setpoint",
        "type": "Float",
        "value": 3,
        "writable": True,
    }
    assert len(tags) == 9 and expected.items() <= tags[5].items()
    table = cli("browse", plc.endpoint, "--limit", 2)
    assert table.stdout.count("nsu=") == 2 and "more tags" in table.stderr
    assert "register map" in cli("browse", "modbus://127.0.0.1:1").stderr


def test_check_connect_prints_the_table_and_fails_on_a_wrong_tag(plc, town, cli):
    wired = 'flow_unit = "m3/h"\ntags = { flow = "ns=2;s=Flow", setpoint = "ns=2;s=Setpoint" }\ntoday_m = 45'
    text = town.read_text().replace("opc.tcp://127.0.0.1:4840", plc.endpoint)
    town.write_text(text.replace("today_m = 45", wired))
    result = cli("check", town, "--connect")
    assert re.search(r"north +flow +ns=2;s=Flow +108 +m3/h +Float +no +ok", result.stdout)
    assert result.exit_code == 2 and 'the flow tag of "east" is in the namespace' in result.stderr
    assert 'with pressure_unit = "bar"' in result.stderr


def test_setpoint_in_psi_fails_though_it_is_inside_the_range_unless_the_site_says_otherwise(check, rtu):
    rtu.put(1, "holding", 10, words("f", 49.8))
    result = check(setpoint='"holding=10;float32"')
    assert result.exit_code == 2 and 'pressure_unit = "psi"' in result.stderr
    for keys in ('pressure_unit = "psi"', "today_m = 49.8"):
        assert check('"input=10;float32"', '"holding=10;float32"', keys).exit_code == 0


def test_gauge_that_disagrees_with_the_setpoint_is_doubted(check, rtu):
    rtu.put(1, "input", 0, [50, 36])
    assert "50 m at its outlet and a setpoint of 35 m" in check(keys='tags.pressure = "input=0"').stderr
    assert "at its outlet" not in check(keys='tags.pressure = "input=1"').stderr


def test_flow_is_judged_by_its_own_zone_and_not_by_the_whole_site(check, rtu):
    large = "[JUNCTIONS]\nd 0 0\ne 0 300\n[PIPES]\np3 r d 100 900 130\n[VALVES]\nw d e 900 PRV 35\n"
    keys = f'[[meter]]\nname = "city"\nlink = "w"\nendpoint = "{rtu.endpoint}"\ntags.flow = "input=0"'
    rtu.put(1, "input", 0, [300])
    rtu.put(1, "input", 10, words("f", 100))
    assert first_advice(check(keys=keys, network=NETWORK + large)) == 'flow_unit = "m3/h"'


def test_night_flow_in_cubic_metres_is_doubted_though_the_day_has_such_flows(check, rtu):
    hour = datetime.now(UTC).hour
    factors = " ".join("2" if (step - hour) % 24 == 12 else "0.5" for step in range(24))
    network = NETWORK.replace("0.5 1 2 1", factors).replace("TIMESTEP 6:00", "TIMESTEP 1:00")
    rtu.put(1, "input", 10, words("f", 36))
    result = check(network=network)
    assert result.exit_code == 0 and re.search(r'time of day; .* flow_unit = "m3/h"', result.stderr)


def test_plan_that_is_given_judges_the_flows(check, rtu, tmp_path):
    curves = [{"device": "hill", "input": ["hill"], "table": [[2, 25], [8, 35]]}]
    (tmp_path / "curves.json").write_text(json.dumps({"format": 1, "curves": curves}))
    result = check('"input=10;float32"', '"holding=10;int16"', "", "--plan", tmp_path)
    assert first_advice(result) == 'flow_unit = "m3/h"'


def test_secret_of_the_alarms_that_is_missing_is_a_warning(check):
    result = check(keys='[alarms.webhook]\nurl_file = "absent.txt"')
    assert result.exit_code == 0 and re.search("would not start here: .*absent.txt", result.stderr)
