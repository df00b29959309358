import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from click.testing import CliRunner

from flowmod.cli.main import cli as commands

ROOT = Path(__file__).parent.parent

# An owa-epanet that pip has built from source cannot find its own library, which the referees need.
if sys.platform == "linux" and sys.version_info >= (3, 13):
    from flowmod.network.toolkit_library import library_path

    os.environ.setdefault("LD_LIBRARY_PATH", str(library_path().parent))


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("FLOWMOD_SHARED", ROOT.parent / "shared")).resolve()
    if not (folder / "referee.py").exists():
        reason = "the public networks and referees are absent; set FLOWMOD_SHARED to their folder"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def referee(shared):
    def judge(site, plan=None, demand=1.0, script="referee.py", options=()):
        arguments = [
            site,
            *([plan] if plan else []),
            *(["--demand", demand] if demand != 1 else []),
            *options,
        ]
        command = [sys.executable, "-B", shared / script, *arguments]
        return json.loads(subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout)

    return judge


@pytest.fixture(scope="session")
def cli():
    """Run a command in this process. The result has exit_code, stdout and stderr; a traceback is raised."""
    return lambda *arguments: CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def example_town(tmp_path):
    """A copy of the example site, as it is shipped."""
    for name in ("town.inp", "town.toml"):
        shutil.copy(ROOT / "src" / "flowmod" / "site" / "example" / name, tmp_path)
    return tmp_path / "town.toml"


@pytest.fixture
def town(example_town):
    """The example site with its model trusted, so that its plan is quick and its floors bind."""
    text = example_town.read_text(encoding="utf-8")
    example_town.write_text(
        text.replace("[opcua]", "[curves]\ntrust_model = true\n\n[opcua]"), encoding="utf-8"
    )
    return example_town


@pytest.fixture
def free_port():
    return spare_port()


def spare_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
