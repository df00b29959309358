"""Measurements of speed and result. Run each with python -m benchmarks.NAME."""

import os
from pathlib import Path

SHARED = Path(os.environ.get("FLOWMOD_SHARED", Path(__file__).parents[2] / "shared")).resolve()
