"""`load_scenario`: a market from a built-in's name, a file, or a file's content."""

import os
from pathlib import Path
from typing import Any

from ads_gym._checks import brief, suggestion
from ads_gym.errors import InputError
from ads_gym.scenario.builtin import BUILT_IN
from ads_gym.scenario.market import Scenario

ScenarioLike = Scenario | str | os.PathLike[str] | dict[str, Any]


def load_scenario(name_or_path: ScenarioLike) -> Scenario:
    """Return the market of `name_or_path`: a built-in's name, a path, or a file's content (a dict).

    A `Scenario` is returned as it is.
    """
    if isinstance(name_or_path, Scenario):
        return name_or_path
    if isinstance(name_or_path, dict):
        from ads_gym.scenario.files import from_content

        return from_content(name_or_path, Path("scenario"))
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(
            f"scenario must be a Scenario, a built-in's name or a path, got {brief(name_or_path)}"
        )
    if name_or_path in BUILT_IN:
        return BUILT_IN[str(name_or_path)]()
    path = Path(name_or_path).expanduser()
    if not path.is_file():
        raise InputError(
            f"scenario {os.fspath(name_or_path)!r} is neither a file nor a built-in "
            f"({', '.join(BUILT_IN)}){suggestion(name_or_path, BUILT_IN)}"
        )
    # Imported here because the file readers' libraries are slow to load.
    from ads_gym.scenario.files import read_scenario

    return read_scenario(path)
