"""Run the speed benchmarks, or those named, and print each in multiples of the yardstick Y.

    python benchmarks/run.py [case ...]

Set DQLM_IVT to the IVT file to time the real series. "Cold" includes compilation, with no cache.
"""

import os
import subprocess
import sys
import warnings

import peers
import speed
from common import peak_megabytes, yardstick

CASES = {case.__name__: case for case in (*speed.CASES, *peers.CASES)}


def report(name):
    warnings.simplefilter("ignore")
    try:
        rows = list(CASES[name]())
    except ImportError as error:
        print(f"{name}: skipped, since {error.name} is not installed")
        return
    peak, Y = peak_megabytes(), min(yardstick() for _ in range(3))
    for label, value, unit in rows:
        shown = {"s": f"{value / Y:10.3g} Y", "per s": f"{value * Y:10.3g} per Y"}.get(unit, f"{value:10.3g} {unit}")
        print(f"{label:52}{shown}")
    print(f"{'':52}{peak:10.0f} MB at peak; Y = {Y:.3f} s", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        report(sys.argv[2])
    else:
        environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
        for name in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, __file__, "--one", name], check=True, env=environment)
