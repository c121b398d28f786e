"""Write the manual's tables of env arguments and observations, from their declarations.

Each table replaces the text between `<!-- NAME -->` and `<!-- end of NAME -->` on its page.
"""

import argparse
import inspect
import re
from collections.abc import Iterable
from pathlib import Path

from ads_gym.envs.cold_start import ColdStartEnv
from ads_gym.envs.single import AdEnv
from ads_gym.envs.vector import AdVectorEnv
from ads_gym.sim.observing import BLOCKS
from ads_gym.sim.task import SETTINGS


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def argument_table(env_class: type, descriptions: dict[str, str]) -> str:
    defaults = {
        name: each.default for name, each in inspect.signature(env_class).parameters.items()
    }
    defaults |= {name: each.default for name, each in SETTINGS.items() if name not in defaults}
    shown = {name: f"`{getattr(value, 'value', value)}`" for name, value in defaults.items()}
    shown["scenario"] = "see above"  # each env has its own default market
    rows = ([f"`{name}`", shown[name], text] for name, text in descriptions.items())
    return table(["Argument", "Default", "Description"], rows)


def arguments() -> str:
    descriptions = {}
    for name, setting in SETTINGS.items():
        envs = " and ".join(f"`{model.env_id}`" for model in setting.metadata["only"] or ())
        descriptions[name] = setting.metadata["text"] + (f" {envs} only." if envs else "")
    return argument_table(AdEnv, descriptions | AdEnv.own_arguments)


def vector_arguments() -> str:
    added = {k: v for k, v in AdVectorEnv.own_arguments.items() if k not in AdEnv.own_arguments}
    return argument_table(AdVectorEnv, added)


def observations() -> str:
    rows = ([f"`{name}`", block.text, block.condition] for name, block in BLOCKS.items())
    return table(["Block", "Content", "Present"], rows)


def cold_start() -> str:
    """Return the sections of the cold-start env's docstring, with its arguments as a table."""
    sections = dict(re.findall(r"^(\w+):\n((?:    .*\n?)+)", inspect.getdoc(ColdStartEnv), re.M))
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", sections.pop("Args"), re.M)
    items = (f"- **{title}.** {' '.join(text.split())}" for title, text in sections.items())
    descriptions = {name: " ".join(text.split()) for name, text in entries}
    return "\n".join([*items, "", argument_table(ColdStartEnv, descriptions)])


PARTS = {
    "arguments": ("environments.md", arguments),
    "observations": ("environments.md", observations),
    "vector arguments": ("environments.md", vector_arguments),
    "cold-start env": ("cold-start.md", cold_start),
}


def refreshed(text: str) -> str:
    """Return a page's text with its generated parts written afresh."""
    part = rf"(<!-- ({'|'.join(PARTS)}) -->\n).*?(<!-- end of \2 -->)"
    return re.sub(part, lambda m: f"{m[1]}\n{PARTS[m[2]][1]()}\n\n{m[3]}", text, flags=re.DOTALL)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    for page in {Path(__file__).with_name(name) for name, _ in PARTS.values()}:
        page.write_text(refreshed(page.read_text(encoding="utf-8")), encoding="utf-8")
