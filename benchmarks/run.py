"""Run the speed benchmarks, or those named, and print each in multiples of the yardstick Y.

Set DQLM_IVT to the IVT file to time the real series, and DQLM_TASKS to the folder of forecast tasks.
"Cold" includes compilation, with no cache.
"""

import argparse
import os
import subprocess
import sys
import warnings

import gradients
import lanes
import partitions
import peers
import reading
import related
import speed
import waits
from common import Skipped, peak_megabytes, yardstick

UNSET = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
"""A cold run has no compiled kernel, and an installed package has its bytecode."""
MODULES = waits, lanes, speed, gradients, related, partitions, peers, reading
CASES = {case.__name__: case for module in MODULES for case in module.CASES}


def report(name):
    warnings.simplefilter("ignore")
    try:
        rows = list(CASES[name]())
    except (ImportError, Skipped) as error:
        print(f"{name}: skipped, since {f'{error.name} is not installed' if isinstance(error, ImportError) else error}")
        return
    peak, Y = peak_megabytes(), min(yardstick() for _ in range(3))
    for label, value, unit in rows:
        shown = {"s": f"{value / Y:10.4g} Y", "per s": f"{value * Y:10.3g} per Y"}.get(unit, f"{value:10.4g} {unit}")
        print(f"{label:60}{shown}")
    print(f"{'':60}{peak:10.0f} MB at peak; Y = {Y:.3f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    parser.add_argument("--device", help='where our fits run, such as "gpu" or "gpu:1"; by default, where JAX prefers')
    parser.add_argument("--runs", type=int, default=3, help="how many runs each median is of")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if unknown := [name for name in given.cases if name not in CASES]:
        parser.error(f"no case is called {unknown[0]}")
    if given.here:
        return report(given.cases[0])
    environment = {key: value for key, value in os.environ.items() if key not in UNSET}
    environment |= {"DQLM_CACHE": "off", "BENCHMARK_DEVICE": given.device or "", "BENCHMARK_RUNS": str(given.runs)}
    for name in given.cases or CASES:
        subprocess.run([sys.executable, __file__, "--here", name], check=True, env=environment)


if __name__ == "__main__":
    main()
