"""Helpers for the scripts that train the shipped agents."""

import argparse
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ads_gym.learning import resume, train

SHIPPED = Path(__file__).parents[2] / "ads_gym" / "agents" / "shipped"


def parse_arguments(name: str, description: str | None) -> argparse.Namespace:
    """Return the command line's arguments, for the recipe of the agent with this `name`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", nargs="?", type=Path, default=f"runs/{name}", help="for the run")
    parser.add_argument("--quick", action="store_true", help="train briefly and ship nothing")
    parser.set_defaults(name=name)
    return parser.parse_args()


def train_and_ship(
    arguments: argparse.Namespace, env: Any, transfer: dict[str, Any] | None = None, **settings: Any
) -> None:
    """Train in the run's folder, or resume there; then replace the shipped agent.

    `transfer` holds the settings of a second run, for a network that serves other markets.
    """
    if arguments.quick:
        settings["steps"] = 3000
        with TemporaryDirectory() as scratch:
            print(train(env, scratch, **settings).steps, "steps trained")
        return
    arrays = trained_arrays(env, arguments.folder, settings)
    if transfer:
        network = trained_arrays(env, arguments.folder / "transfer", transfer)
        layers = (name for name in network if name.startswith(("weights_", "biases_")))
        arrays |= {f"transfer.{name}": network[name] for name in layers}
    np.savez(SHIPPED / arguments.name / "agent.npz", **arrays)
    shutil.copy(arguments.folder / "agent.json", SHIPPED / arguments.name)


def trained_arrays(env: Any, folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """Train in `folder`, or resume the run that is there; return the saved agent's arrays."""
    if (folder / "run.json").exists():
        resume(folder)
    else:
        train(env, folder, **settings)
    with np.load(folder / "agent.npz") as arrays:
        return dict(arrays)
