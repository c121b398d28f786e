"""How many episodes to run, and how long to warm up, when the user does not say."""

from ads_gym.sim.task import Task

# In queries and array entries that the simulator handles: a second or two of its time.
_AFFORDABLE_WORK = 60_000_000
_FEWEST_EPISODES, _MOST_EPISODES = 4, 512


def affordable_episodes(task: Task) -> int:
    """Return how many episodes take a second or two to simulate."""
    scenario = task.scenario
    # Only the keywords that come up in a step are matched, each of them once.
    share_matched = min(task.queries_per_step, scenario.num_keywords) / scenario.num_keywords
    matching_work = share_matched * scenario.pairs.ctr.size
    work_per_step = task.queries_per_step + task.observation_size + matching_work
    episodes = int(_AFFORDABLE_WORK / (task.episode_steps * work_per_step))
    return min(max(episodes, _FEWEST_EPISODES), _MOST_EPISODES)


def default_warmup(task: Task) -> int:
    """Return a fifth of the episode; 0 under hard budgets, where every cycle starts afresh."""
    return 0 if task.rule.caps_spend else task.cycles // 5
