"""What the recipes of the shipped agents share."""

import shutil
import sys
from pathlib import Path
from typing import Any

from ads_gym.learning import resume, train

SHIPPED = Path(__file__).parents[1] / "ads_gym" / "agents" / "shipped"


def train_and_ship(name: str, env: Any, **settings: Any) -> None:
    """Train in the folder named on the command line, or go on there; then replace the agent."""
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else f"runs/{name}")
    if (folder / "run.json").exists():
        resume(folder)
    else:
        train(env, folder, **settings)
    (SHIPPED / name).mkdir(parents=True, exist_ok=True)
    for file in ("agent.json", "agent.npz"):
        shutil.copy(folder / file, SHIPPED / name)
