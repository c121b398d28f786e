"""Work budgets, counted in operations and never in seconds, so that results repeat anywhere."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ads_gym.errors import TooLargeError

# An operation is about a nanosecond of one core, so this is about a minute.
MOST_WORK = 6e10

Progress = Callable[[float], None]
"""Called now and then with the share of the work that is done."""


@dataclass(unsafe_hash=True)
class Work:
    """An allowance of operations. Two with one limit are equal, so they share cached results."""

    limit: float = MOST_WORK
    on_progress: Progress | None = field(default=None, compare=False)
    spent: float = field(default=0.0, compare=False)
    expected: float = field(default=0.0, compare=False)

    def require(self, operations: float, what: str) -> None:
        """Raise `TooLargeError`, naming `what`, unless so many more operations fit."""
        if self.spent + operations > self.limit:
            raise TooLargeError(
                f"{what} would take about {self.spent + operations:.1e} operations, "
                f"past the limit of {self.limit:.1e}"
            )

    def expect(self, operations: float) -> None:
        """Measure progress against this much more work, and no longer against the limit."""
        self.expected = self.spent + operations

    def spend(self, operations: float) -> None:
        """Count work that has been done, and report the progress."""
        self.spent += operations
        if self.on_progress:
            self.on_progress(min(self.spent / (self.expected or self.limit), 1))


def stretch(on_progress: Progress | None, index: int, count: int) -> Progress | None:
    """Return the progress callback for part `index` of `count` equal parts. It never goes back."""
    if on_progress is None:
        return None
    farthest = 0.0

    def report(share: float) -> None:
        nonlocal farthest
        farthest = max(farthest, share)
        on_progress((index + farthest) / count)

    return report
