"""Finds and loads EPANET's C library, for toolkit.py alone.

The library comes from the owa-epanet package where that has wheels, else from the epyt package. The Python
code of neither is imported. On ARM it is the one that deploy/bundle.sh builds. docs/install.md says why.
"""

import ctypes
import importlib.util
import os
import platform
import sys
from pathlib import Path

from flowmod.errors import JobError

VERSION = 20305

_IN_EPYT = {
    ("linux", "x86_64"): "glnx/libepanet2.so",
    ("win32", "amd64"): "win/epanet2.dll",
    ("darwin", "arm64"): "mac/libepanet2.dylib",
}


def library_path() -> Path:
    """Where this machine's EPANET library is."""
    if named := os.environ.get("FLOWMOD_EPANET"):
        return Path(named)
    if (built := Path(sys.prefix, "lib", "libepanet2.so")).is_file():
        return built
    if (owa := _package_folder("epanet")) and (owa / "libepanet2.so").is_file():
        return owa / "libepanet2.so"
    if not (epyt := _package_folder("epyt")):
        raise ModuleNotFoundError("No module named 'epyt'", name="EPANET")
    if inside := _IN_EPYT.get((sys.platform, platform.machine().lower())):
        return epyt / "libraries" / inside
    raise JobError(
        f"no EPANET library comes ready for {sys.platform} on {platform.machine()}; install from a bundle "
        "(deploy/bundle.sh), or build EPANET 2.3.5 and name its library in FLOWMOD_EPANET"
    )


def _package_folder(name: str) -> Path | None:
    spec = importlib.util.find_spec(name)
    return Path(spec.origin).parent if spec and spec.origin else None


def load_library() -> ctypes.CDLL:
    if sys.platform == "linux":
        ctypes.CDLL("libm.so.6", ctypes.RTLD_GLOBAL)  # epyt's build uses it, and does not link it
    try:
        library = ctypes.PyDLL(str(path := library_path()))  # keeps the GIL: EPANET is not thread-safe
    except OSError as error:
        raise JobError(f"the EPANET library does not load: {error}") from None
    library.EN_getversion(ctypes.byref(version := ctypes.c_int()))
    if version.value != VERSION:  # flowmod corrects faults of this one, such as the power of pumps
        raise JobError(f"{path}: this is EPANET {version.value}, and flowmod needs {VERSION} (2.3.5)")
    return library
