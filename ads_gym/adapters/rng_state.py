"""Saving and restoring the state of the random number generators that an agent can draw from."""

import pickle
import random
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from ads_gym.scoring.arrays import is_instance, is_tensor


def is_generator(value: Any) -> bool:
    kinds = np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random
    if isinstance(value, kinds):
        return not isinstance(value, random.SystemRandom)  # which has no state to read
    return is_instance(value, "torch", "Generator")


def global_generators() -> list[Any]:
    """Those behind `random.random`, `np.random.rand` and, if it is loaded, `torch.rand`."""
    torch = sys.modules.get("torch")
    return [random, np.random, *([torch.default_generator] if torch else [])]


class RNGState:
    """The state that some generators had when it was made."""

    def __init__(self, generators: Iterable[Any]) -> None:
        self._saved = [(generator, _state_of(generator)) for generator in generators]

    def advanced(self) -> list[bytes]:
        """The saved state, as bytes, of each generator that has been drawn from since."""
        return [_as_bytes(state) for generator, state in self._saved if _moved(generator, state)]

    def restore(self) -> None:
        for generator, state in self._saved:
            if _moved(generator, state):
                _set_state(generator, state)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if generator is np.random or isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif hasattr(generator, "setstate"):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _moved(generator: Any, state: Any) -> bool:
    return _as_bytes(_state_of(generator)) != _as_bytes(state)


def _as_bytes(state: Any) -> bytes:
    return pickle.dumps(state.numpy() if is_tensor(state) else state)
