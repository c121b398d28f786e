"""An env's settings as read-only attributes."""

from typing import Any

from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.sim.task import SETTINGS, Task


class FixedSettingError(InputError, AttributeError):
    """A setting was assigned to after its env was made."""


class FixedSettings:
    """Has an attribute for each setting of its `task`, and refuses to have one assigned.

    Gymnasium's `set_attr` would otherwise add an attribute that reads back and changes nothing.
    """

    task: Task
    scenario: Scenario


def _read_only(name: str) -> property:
    def refuse(_: FixedSettings, value: Any) -> None:
        raise FixedSettingError(
            f"cannot set {name}: an env's settings are fixed when it is made; make a new env with "
            f"{name}=..."
        )

    return property(lambda env: getattr(env.task, name), refuse, doc=f"The task's `{name}`.")


for _name in SETTINGS:
    setattr(FixedSettings, _name, _read_only(_name))
