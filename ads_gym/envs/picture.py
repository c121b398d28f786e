"""One frame of a video: two panels of bars for the clients, and one for what is earned.

Drawn with Pillow, since laying out Matplotlib's axes takes tens of times as long.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

_SIZE = 768, 320
_TOP, _BOTTOM = 58, 285
# The left and right edges of each panel.
_QUEUES, _SERVICE, _EARNED = (108, 322), (366, 580), (632, 756)
_RED, _BLUE, _GREEN, _GREY = "#d62728", "#1f77b4", "#2ca02c", "#999999"
_TEXT, _TITLE = 11, 13
_BAR_SHARE, _TICK, _MOST_TICKS = 0.8, 4, 5


class Frame(NamedTuple):
    """What one picture shows. `titles` are those of the clients' two panels."""

    headline: str
    names: list[str]
    titles: tuple[str, str]
    queues: np.ndarray
    used: np.ndarray
    contracts: np.ndarray
    totals: dict[str, float]
    """What is earned and its ceiling, by label."""


class _Axis:
    """From amounts to pixels, with room for 0 and all of `amounts`."""

    def __init__(self, amounts: Sequence[float], start: int, stop: int) -> None:
        low, high = 1.05 * min(0, *amounts), 1.05 * max(0, *amounts)
        span = high - low or 1.0
        self._low, self._start, self._scale = low, start, (stop - start) / span
        decade = 10 ** math.floor(math.log10(span / _MOST_TICKS))
        step = next(k * decade for k in (1, 2, 5, 10, 20) if span < _MOST_TICKS * k * decade)
        counts = range(math.ceil(low / step), math.floor((low + span) / step) + 1)
        self.ticks = [(self.pixel(count * step), f"{count * step:g}") for count in counts]

    def pixel(self, amount: float) -> int:
        return round(self._start + (amount - self._low) * self._scale)

    def bar(self, amount: float) -> list[int]:
        return sorted((self.pixel(0), self.pixel(amount)))


def draw(frame: Frame) -> np.ndarray:
    """The frame as an RGB array of shape (height, width, 3)."""
    image = Image.new("RGB", _SIZE, "white")
    pen = ImageDraw.Draw(image)
    _write(pen, frame.headline, _SIZE[0] / 2, 16, size=_TITLE)
    pitch = (_BOTTOM - _TOP) / len(frame.names)
    rows, half = (
        (_TOP + pitch * (np.arange(len(frame.names)) + 0.5)).tolist(),
        _BAR_SHARE * pitch / 2,
    )
    for name, row in zip(frame.names, rows, strict=True):
        _write(pen, name, _QUEUES[0] - _TICK, row, across=1)

    panels = [
        (_QUEUES, frame.queues, np.zeros(0), _RED),
        (_SERVICE, frame.used, frame.contracts, _BLUE),
    ]
    for title, ((left, right), amounts, marks, colour) in zip(frame.titles, panels, strict=True):
        axis = _Axis([*amounts, *marks], left, right)
        for amount, row in zip(amounts.tolist(), rows, strict=True):
            start, stop = axis.bar(amount)
            pen.rectangle(
                (start, row - half, stop, row + half), colour if amount else None, width=0
            )
        for mark, row in zip(map(axis.pixel, marks), rows, strict=False):
            pen.line((mark, row - half, mark, row + half), "black", 2)
        for place, label in axis.ticks:
            pen.line((place, _BOTTOM, place, _BOTTOM + _TICK), "black")
            _write(pen, label, place, _BOTTOM + 3 * _TICK)
        pen.rectangle((left, _TOP, right, _BOTTOM), outline="black")
        _write(pen, title, (left + right) / 2, _TOP - 12, size=_TITLE)
    _draw_totals(pen, frame.totals)
    return np.array(image)


def _draw_totals(pen: ImageDraw.ImageDraw, totals: dict[str, float]) -> None:
    (left, right), axis = _EARNED, _Axis(list(totals.values()), _BOTTOM, _TOP)
    pitch = (right - left) / len(totals)
    for index, (label, amount) in enumerate(totals.items()):
        middle, half, (top, bottom) = (
            left + pitch * (index + 0.5),
            _BAR_SHARE * pitch / 2,
            axis.bar(amount),
        )
        pen.rectangle((middle - half, top, middle + half, bottom), _GREY if index else _GREEN)
        for line, word in enumerate(label.split()):
            _write(pen, word, middle, _BOTTOM + 3 * _TICK + line * (_TEXT + 1))
    for place, label in axis.ticks:
        pen.line((left - _TICK, place, left, place), "black")
        _write(pen, label, left - _TICK - 2, place, across=1)
    pen.rectangle((left, _TOP, right, _BOTTOM), outline="black")


def _write(
    pen: ImageDraw.ImageDraw, text: str, x: float, y: float, across: float = 0.5, size: int = _TEXT
) -> None:
    """`y` is the text's middle, and `across` the share of its width that lies left of `x`."""
    mask = _lettering(text, size)
    pen.bitmap((round(x - across * mask.width), round(y - mask.height / 2)), mask, "black")


@lru_cache(maxsize=256)  # most words are the same in every frame
def _lettering(text: str, size: int) -> Image.Image:
    """Set letter by letter, since rasterising a new headline would be most of a frame's time."""
    letters = [_letter(letter, size) for letter in text]
    lefts = np.cumsum([0, *(advance for _, advance in letters)]).round().astype(int).tolist()
    mask = Image.new("L", (lefts[-1] + 2, size + size // 2))
    for (shape, _), left in zip(letters, lefts, strict=False):
        mask.paste(255, (left, 0), shape)
    return mask


@lru_cache(maxsize=4096)
def _letter(letter: str, size: int) -> tuple[Image.Image, float]:
    shape = Image.new("L", (2 * size, size + size // 2))
    ImageDraw.Draw(shape).text((1, shape.height / 2), letter, 255, _font(size), "lm")
    return shape, _font(size).getlength(letter)


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    """Matplotlib's, which is the same on every machine and has more alphabets than Pillow's."""
    file = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(str(file), size, layout_engine=ImageFont.Layout.BASIC)
