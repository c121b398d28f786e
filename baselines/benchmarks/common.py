"""What the benchmarks share: checking their files, training `td`, and printing a table."""

import hashlib
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ads_gym.agents import Agent, load_agent
from ads_gym.learning import train

_QUICK_STEPS = 4000


def require_files(folder: Path, checksums: Mapping[str, str]) -> None:
    """Stop if a file is missing, and warn if it is not the one that the docs' figures are from."""
    for name, checksum in checksums.items():
        if not (folder / name).is_file():
            raise SystemExit(f"{folder / name} is missing; see docs/appendix/data-sources.md")
        if not hashlib.sha256((folder / name).read_bytes()).hexdigest().startswith(checksum):
            print(
                f"warning: {folder / name} has another checksum than the published file, so its "
                "figures cannot be compared with the published ones",
                file=sys.stderr,
            )


def trained_td(training_env: Any, scoring_env: Any, seed: int, quick: bool) -> tuple[Agent, float]:
    """Return `td` from a default run, ready for `scoring_env`, and the run's CPU seconds."""
    with TemporaryDirectory(prefix="ads-gym-") as folder:
        start = time.process_time()
        train(training_env, folder, algo="td", seed=seed, steps=_QUICK_STEPS if quick else None)
        return load_agent(folder, scoring_env, transfer=True), time.process_time() - start


def print_table(title: str, header: Sequence[str], columns: Sequence[Mapping[str, Any]]) -> None:
    """Print a Markdown table. Each column gives its cells by the names of their rows."""
    lines = [header, ["---"] * len(header)]
    lines += [[name, *(str(column[name]) for column in columns)] for name in columns[0]]
    print(title, "", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n", flush=True)
