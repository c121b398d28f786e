"""The site's files that are not in docs/: pages from elsewhere, the API, and the search's shim."""

import importlib
import inspect
import json
import re
from pathlib import Path
from typing import Any

import gymnasium as gym
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
SUBPACKAGES = ("agents", "evaluation", "learning", "theory", "wrappers", "wrappers.vector")
PACKAGES = ("ads_gym", *(f"ads_gym.{name}" for name in SUBPACKAGES))
# Users read these objects but never build them, so their import paths are not public.
RESULT_CLASSES = (
    "scoring.clients.ClientResults",
    "scoring.checks.verdict.Check",
    "scoring.checks.exact.SteadyState",
    "scoring.checks.slopes.Frontier",
    "benchmark.board.Leaderboard",
    "benchmark.scores.Score",
    "benchmark.cold_start.ColdStartReport",
    "benchmark.sweeps.grid.Sweep",
)
REFERENCE = "tests/reference.py"
# mkdocs.yml lists this as a polyfill. Unless one has "iframe-worker" in its name, Material's
# offline plugin adds a script from the network.
SEARCH_SHIM = "assets/iframe-worker-stand-in.js"


def on_files(files: Any, config: Any) -> Any:
    pages = {"index.md": _moved("README.md"), "contributing.md": _moved("CONTRIBUTING.md")}
    for name, text in (pages | {"api.md": _api(), "reference.md": _reference()}).items():
        files.append(File.generated(config, name, content=text))
    for name in ("LICENSE", "CITATION.cff"):
        files.append(File.generated(config, f"{name}.txt", abs_src_path=str(ROOT / name)))
    files.append(File.generated(config, SEARCH_SHIM, content=_search_shim(files)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace(f"](../{REFERENCE})", "](reference.md)")


def _reference() -> str:
    source = (ROOT / REFERENCE).read_text(encoding="utf-8")
    guide = "[Architecture](architecture.md) says where to start reading it."
    return f"# The plain simulator\n\nThis is `{REFERENCE}`. {guide}\n\n```python\n{source}```"


def _search_shim(files: Any) -> str:
    """A script that starts the theme's search worker from its text.

    A page that was opened from a file may not start a worker from another file.
    """
    (worker,) = (f for f in files if re.search(r"/workers/search\.\w+\.min\.js$", f.src_uri))
    return f"""if (location.protocol === "file:") {{
  const source = new Blob([{json.dumps(worker.content_string)}], {{ type: "text/javascript" }});
  window.Worker = class extends Worker {{
    constructor(url, options) {{
      const isSearch = String(url).endsWith("{worker.src_uri}");
      super(isSearch ? URL.createObjectURL(source) : url, options);
    }}
  }};
}}
"""


def _moved(name: str) -> str:
    """A page of the repository's root, with its links as seen from docs/."""
    text = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
    text = re.sub(r"\]\((LICENSE|CITATION\.cff)\)", r"](\1.txt)", text)
    return text.replace("](CONTRIBUTING.md)", "](contributing.md)")


def _api() -> str:
    lines = [
        "# API",
        "Every public name, from its docstring. Other modules are internal.",
        "## Environments",
    ]
    for env_id in ("AdAllocation-v0", "AdImpressions-v0", "AdValue-v0", "ads_gym/cold-start-v0"):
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
    lines += ["## Results", "The functions above return these objects."]
    lines += [
        f"::: ads_gym.{path}\n    options:\n      inherited_members: true"
        for path in RESULT_CLASSES
    ]
    return "\n\n".join(lines)
