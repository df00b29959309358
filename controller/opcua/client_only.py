"""Loads asyncua without its server, which takes about 2 MB that the live process has no use for."""

import importlib
import sys
from types import ModuleType

_SERVER = "asyncua.server"


def load_asyncua_client() -> None:
    """asyncua imports its server at once. After this, it does so when the server is first asked for."""
    if "asyncua" in sys.modules:
        return
    placeholder = sys.modules[_SERVER] = ModuleType(_SERVER)
    vars(placeholder)["Server"] = None
    try:
        names = vars(importlib.import_module("asyncua"))
    finally:
        del sys.modules[_SERVER]
    names.pop("Server", None)
    names["__getattr__"] = _server_on_demand


def _server_on_demand(name: str) -> object:
    if name != "Server":
        raise AttributeError(f"module 'asyncua' has no attribute {name!r}")
    return importlib.import_module(_SERVER).Server
