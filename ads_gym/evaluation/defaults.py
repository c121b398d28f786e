"""How many episodes to run when the user does not say."""

from ads_gym.sim.task import Task

_WORK = 60_000_000
_FEWEST, _MOST = 4, 512


def affordable_episodes(task: Task) -> int:
    """About a second or two of simulation, counted in queries and ledger entries."""
    scenario = task.scenario
    matched = min(task.queries_per_step, scenario.num_keywords) / scenario.num_keywords
    per_step = task.queries_per_step + task.observation_size + matched * scenario.pairs.ctr.size
    return min(max(int(_WORK / (task.episode_steps * per_step)), _FEWEST), _MOST)


def default_warmup(task: Task) -> int:
    """A fifth of the episode; none under hard budgets, where every cycle starts afresh."""
    return 0 if task.rule.caps_spend else task.cycles // 5
