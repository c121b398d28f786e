"""Counter-based random numbers: SplitMix64's output at any position, with no state to advance.

A draw depends on the episode's key, its purpose and its place in time alone. So no action can
shift later draws, and neither can the number of threads or of steps in a cycle.
"""

import numpy as np

from ads_gym.sim.compiling import inlined

NEXT_EPISODE, ARRIVALS, CONTRACTS, COUNTS, SHUFFLE, CLICKS = range(6)
"""Purposes: each has its own stream, whose key is `bits(episode's key, purpose)`.
Page slots 2j and 2j + 1 share the halves of a draw for purpose CLICKS + j."""
DRIFT = 64
"""The first of the purposes of moving traffic, past those of any page's clicks."""

CLICK_RESOLUTION = 2**32
_SHUFFLE_ROUNDS = 6


@inlined
def bits(key: np.uint64, counter: int) -> np.uint64:
    """The 64 random bits at position `counter` of the stream with this `key`."""
    z = key + (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(key: np.uint64, counter: int) -> float:
    """As `bits`, but as a number in [0, 1)."""
    return np.int64(bits(key, counter) >> np.uint64(11)) * 2.0**-53


@inlined
def fill(drawn: np.ndarray, key: np.uint64, first: int, count: int) -> None:
    """Write `count` draws from position `first` on. In a loop of their own, they vectorise."""
    for index in range(count):
        drawn[index] = bits(key, first + index)


@inlined
def halves(drawn: np.uint64) -> tuple[np.int64, np.int64]:
    """Two independent whole numbers below CLICK_RESOLUTION."""
    return np.int64(drawn & np.uint64(0xFFFFFFFF)), np.int64(drawn >> np.uint64(32))


@inlined
def shuffled(key: np.uint64, position: int, size: int) -> int:
    """Where a random permutation of range(size) sends `position`, without storing it.

    A Feistel network permutes a power of 4; results past `size` go through it again.
    """
    half = 4
    while 1 << (2 * half) < size:
        half += 1
    mask = (1 << half) - 1
    while True:
        left, right = position >> half, position & mask
        for turn in range(_SHUFFLE_ROUNDS):
            noise = halves(bits(key, right * _SHUFFLE_ROUNDS + turn))[1]
            left, right = right, left ^ (noise & mask)
        position = (left << half) | right
        if position < size:
            return position
