import re
import signal
import subprocess
import sys

import pytest
from pytest import approx

from flowmod.controller.history import FILE_NAME, reading
from tests.controller.scripted_plant import is_ramp
from tests.controller.stand import M_PER_BAR, running, wait_for, write_site


def at(plc, metres):
    return lambda: plc.get("Setpoint") * M_PER_BAR == approx(metres, abs=0.01)


def test_run_follows_the_curves_on_a_foreign_server_and_sigterm_leaves_it_safe(plc, tmp_path, cli):
    site = write_site(tmp_path, plc.endpoint)
    with running(site, "-X", "importtime") as process:
        wait_for(at(plc, 30))
        plc.set("Flow", 144.0)
        wait_for(at(plc, 35))
        plc.set("Flow", 144.0, "BadSensorFailure")
        wait_for(at(plc, 38))
        plc.set("Flow", 108.0)
        wait_for(at(plc, 30))

        second = cli("run", site, "--plan", tmp_path)
        assert second.exit_code == 1 and "another controller" in second.stderr

        process.terminate()
        assert process.wait(90) == 0
    assert at(plc, 38)() and is_ramp([bar * M_PER_BAR for bar in [3, *plc.written("Setpoint")]], 0.501, 0.251)
    assert len(set(plc.written("Beat"))) > 20
    wait_for(lambda: plc.connections == 0)
    assert not re.findall(r"\| +(numpy|scipy|pandas|cyipopt|epanet|matplotlib)$", process.said(), re.M)
    with reading(tmp_path / "site.state" / FILE_NAME) as history:
        values = [value for (value,) in history.execute("SELECT value FROM events WHERE kind != 'plan'")]
    assert values[0] == "started" and values[-3:] == ["live", "safe", "stopped"]


def test_after_a_kill_the_heartbeat_stops_and_a_restart_makes_no_jump(plc, tmp_path):
    site = write_site(tmp_path, plc.endpoint)
    with running(site) as process:
        wait_for(at(plc, 30))
        process.send_signal(signal.SIGKILL)
    wait_for(lambda: plc.connections == 0)
    plc.set("Setpoint", 3.5)  # as its watchdog would
    plc.writes.clear()
    with running(site):
        wait_for(at(plc, 30))
    assert is_ramp([bar * M_PER_BAR for bar in [3.5, *plc.written("Setpoint")]], 0.501, 0.251)


def test_history_that_cannot_be_written_is_an_alarm_and_control_goes_on(plc, tmp_path):
    (tmp_path / "site.state" / FILE_NAME).mkdir(parents=True)
    with running(write_site(tmp_path, plc.endpoint)) as process:
        wait_for(lambda: "ALARM history" in process.said())
        plc.set("Flow", 144.0)
        wait_for(at(plc, 35))


def test_no_server_gets_a_message_and_the_controller_keeps_trying(tmp_path, free_port, cli):
    site = write_site(tmp_path, endpoint := f"opc.tcp://127.0.0.1:{free_port}")
    result = cli("browse", site)
    assert result.exit_code == 1 and f"{endpoint}: no server answers" in result.stderr
    with running(site) as process:
        wait_for(lambda: "no server answers" in process.said() and ": safe" in process.said())
        process.send_signal(signal.SIGINT)
        assert process.wait(90) == 0


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("curves.json", '"hill"', '"dale"', 'curves.json: a curve is for "dale"'),
        ("curves.json", '"format": 1', '"format": 2', "upgrade flowmod"),
        ("site.toml", "safe_m = 38", "safe_m = 50", 'prv "hill": safe_m (50) is outside'),
        ("site.toml", "s=Beat", "s=Setpoint", "can serve only one"),
        ("site.toml", "nsu=urn:plc;s=Flow", "Hill.Flow", "not an OPC UA address"),
        ("site.toml", "opc.tcp://", "http://", "not an OPC UA endpoint"),
        ("site.toml", "[control]", '[control]\ntimezone = "Mars"', "not a time zone"),
        (
            "site.toml",
            "[control]",
            '[[logger]]\nname = "l"\nnode = "n"\ndevices = ["hil"]\n[control]',
            '"hill"?',
        ),
    ],
)
def test_wrong_input_is_refused_before_anything_is_written(plc, tmp_path, cli, file, old, new, words):
    site = write_site(tmp_path, plc.endpoint)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    result = cli("run", site, "--plan", tmp_path)
    assert result.exit_code == 2 and words in result.stderr and not plc.logins


def test_live_process_loads_no_opc_ua_server_until_one_is_asked_for():
    code = """
import sys
from flowmod.controller.opcua.client_only import load_asyncua_client
load_asyncua_client()
import flowmod.controller.opcua.client
assert not [name for name in sys.modules if name.startswith("asyncua.server")]
from asyncua import Server
assert Server.__module__ == "asyncua.server.server"
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("line", ["from .server import Server", "from .server import Other as Server"])
def test_asyncua_whose_client_needs_its_server_is_loaded_whole(tmp_path, line):
    package = tmp_path / "asyncua"
    package.mkdir()
    (package / "__init__.py").write_text("from . import client\nfrom .server import Server")
    (package / "client.py").write_text(line)
    (package / "server.py").write_text("Server = Other = 'real'")
    code = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
from flowmod.controller.opcua.client_only import load_asyncua_client
load_asyncua_client()
import asyncua
assert asyncua.Server == asyncua.client.Server == "real"
"""
    subprocess.run([sys.executable, "-c", code], check=True)
