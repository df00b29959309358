import pytest

from tests.controller.plc import Plc


@pytest.fixture(scope="session")
def _one_plc(tmp_path_factory):
    plc = Plc(tmp_path_factory.mktemp("plc"))
    yield plc
    plc.close()


@pytest.fixture
def plc(_one_plc):
    _one_plc.reset()
    return _one_plc
