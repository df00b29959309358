"""Run the named benchmarks, by default the optimiser's and the curves', one after another."""

import subprocess
import sys

for name in sys.argv[1:] or ["optimizer", "curves"]:
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
