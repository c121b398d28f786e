"""Compare `td` with published results on public data, and print the tables.

DATA_FOLDER holds the data in the folders matching, ipinyou, adx and daily_traffic.
docs/appendix/data-sources.md says where each file comes from.
"""

import argparse
from pathlib import Path

from benchmarks import adx, daily_traffic, ipinyou, matching
from benchmarks.common import require_files

BENCHMARKS = {"matching": matching, "ipinyou": ipinyou, "adx": adx, "daily_traffic": daily_traffic}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("--only", nargs="+", choices=list(BENCHMARKS), default=list(BENCHMARKS))
    parser.add_argument("--seed", type=int, default=1, help="of td's training")
    parser.add_argument("--quick", action="store_true", help="far too little training, to try it")
    arguments = parser.parse_args()
    for name in arguments.only:
        require_files(arguments.data / name, BENCHMARKS[name].CHECKSUMS)
    for name in arguments.only:
        BENCHMARKS[name].run(arguments.data / name, arguments.seed, arguments.quick)
