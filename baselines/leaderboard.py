"""Print the leaderboard: python baselines/leaderboard.py [SCENARIO ...]

To enter your own agent, add it to OWN_AGENTS: a name, and a function from an env to the agent.
"""

import sys
from collections.abc import Callable
from typing import Any

from ads_gym.evaluation import leaderboard
from ads_gym.evaluation.benchmark import VERSION

OWN_AGENTS: dict[str, Callable[[Any], Any]] = {}

if __name__ == "__main__":
    chosen: dict[str, Any] = {"scenarios": sys.argv[1:]} if len(sys.argv) > 1 else {}
    board = leaderboard(
        OWN_AGENTS,
        on_standing=lambda row: print(row.scenario, row.agent, row.settings, file=sys.stderr),
        **chosen,
    )
    print(f"Benchmark version {VERSION}. Regret per cycle, ± half of its 95% interval.\n")
    print(board)
