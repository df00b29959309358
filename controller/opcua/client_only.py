"""Loads asyncua without its server, which takes about 2 MB that the live process has no use for.

asyncua's `__init__` imports `Server` at once, and nothing else in its client does. If a later release needs
more of its server than that, it is loaded whole.
"""

import importlib
import sys
from contextlib import suppress
from types import ModuleType

_PACKAGE, _SERVER = "asyncua", "asyncua.server"


def load_asyncua_client() -> None:
    """After this, asyncua imports its server when that is first asked for."""
    if _PACKAGE in sys.modules:
        return
    if _import_without_server():
        names = vars(sys.modules[_PACKAGE])
        names.pop("Server", None)
        names["__getattr__"] = _server_on_demand
    else:
        for name in _loaded():
            del sys.modules[name]
        importlib.import_module(_PACKAGE)


def _import_without_server() -> bool:
    """Whether it can be imported with a placeholder for its server, which no module of its client keeps."""
    placeholder = sys.modules[_SERVER] = ModuleType(_SERVER)
    vars(placeholder)["Server"] = placeholder
    try:
        with suppress(Exception):  # an error of its own comes again when it is loaded whole
            importlib.import_module(_PACKAGE)
    finally:
        del sys.modules[_SERVER]
    kept = [
        (module, name)
        for module in _loaded()
        for name, value in vars(sys.modules[module]).items()
        if value is placeholder
    ]
    return kept == [(_PACKAGE, "Server")]


def _loaded() -> list[str]:
    return [name for name in sys.modules if name.partition(".")[0] == _PACKAGE]


def _server_on_demand(name: str) -> object:
    if name not in ("Server", "server"):
        raise AttributeError(f"module {_PACKAGE!r} has no attribute {name!r}")
    server = importlib.import_module(_SERVER)
    return server.Server if name == "Server" else server
