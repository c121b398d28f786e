"""The site's pages that are not files in docs/: the README, the contributors' guide and the API."""

import importlib
import inspect
import re
from pathlib import Path
from typing import Any

import gymnasium as gym
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PACKAGES = ("ads_gym", *(f"ads_gym.{n}" for n in ("agents", "evaluation", "learning", "theory")))


def on_files(files: Any, config: Any) -> Any:
    pages = {"index.md": _moved("README.md"), "contributing.md": _moved("CONTRIBUTING.md")}
    for name, text in (pages | {"api.md": _api()}).items():
        files.append(File.generated(config, name, content=text))
    for name in ("LICENSE", "CITATION.cff"):
        files.append(File.generated(config, f"{name}.txt", abs_src_path=str(ROOT / name)))
    return files


def _moved(name: str) -> str:
    """A page of the repository's root, with its links as seen from docs/."""
    text = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
    text = re.sub(r"\]\((LICENSE|CITATION\.cff)\)", r"](\1.txt)", text)
    return text.replace("](CONTRIBUTING.md)", "](contributing.md)")


def _api() -> str:
    lines = [
        "# API",
        "Every public name, from its docstring. Other modules are internal.",
        "## Envs",
    ]
    for env_id in ("AdAllocation-v0", "AdImpressions-v0", "AdValue-v0"):
        # These docstrings are put together on import, so the source does not hold them.
        kind = type(gym.make(f"ads_gym:{env_id}").unwrapped)
        lines += [f"### `{env_id}`", f"```text\n{inspect.getdoc(kind)}\n```"]
    shown: set[str] = set()
    for package in map(importlib.import_module, PACKAGES):
        lines.append(f"## `{package.__name__}`")
        for public in (getattr(package, name) for name in sorted(package.__all__)):
            if (path := f"{public.__module__}.{public.__name__}") not in shown:
                shown.add(path)
                lines.append(f"::: {path}")
    return "\n\n".join(lines)
