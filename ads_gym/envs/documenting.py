"""Each env class gets its signature, and the rest of its docstring, from what `sim` declares."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from ads_gym._settings import help_text
from ads_gym.envs.arguments import signature_of
from ads_gym.sim.model import Model
from ads_gym.sim.observing import BLOCKS
from ads_gym.sim.task import settings_of

EnvClass = TypeVar("EnvClass", bound=type)


def env_of(model: Model, like: type | None = None) -> Callable[[EnvClass], EnvClass]:
    """A decorator that ties an env class to `model`, and writes its signature and docstring.

    The constructor that the class inherits takes the settings as `**arguments`.
    A vector env takes the description of the single env that it is `like`.
    """

    def complete(kind: Any) -> Any:
        inherited = kind.__init__

        def __init__(self: Any, *positional: Any, **arguments: Any) -> None:
            inherited(self, *positional, **arguments)

        own = list(inspect.signature(inherited).parameters.values())
        settings = [
            each.replace(kind=each.KEYWORD_ONLY) if like else each
            for each in signature_of(model).parameters.values()
        ]
        named = [each for each in own if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
        ordered = sorted(named + settings, key=lambda each: each.kind)
        __init__.__signature__ = inspect.Signature(ordered)  # type: ignore[attr-defined]
        kind.__init__, kind.model = __init__, model

        blocks = {name: f"{each.text} Present {each.condition}." for name, each in BLOCKS.items()}
        texts = {name: help_text(each) for name, each in settings_of(model).items()}
        kind.__doc__ = "\n\n".join(
            [
                inspect.cleandoc((like or kind).__doc__ or "").split("\n\nObservation:")[0],
                "Observation:\n    A flat float32 vector of these blocks, in order. Amounts are "
                "divided by\n    `task.scale`, and `task.read` converts them back.",
                _listed(blocks),
                f"Args:\n{_listed(texts | kind.own_arguments)}",
            ]
        )
        return kind

    return complete


def _listed(texts: dict[str, str]) -> str:
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    return "\n".join(
        textwrap.fill(f"{name}: {text}", 92, **indents) for name, text in texts.items()
    )
