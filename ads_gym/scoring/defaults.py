"""How many episodes to run, and how long to warm up, when the user does not say."""

from dataclasses import replace

from ads_gym.sim.task import Task

# In queries and array entries that the simulator handles: a second or two of its time.
_AFFORDABLE_WORK = 60_000_000
_FEWEST_EPISODES, _MOST_EPISODES = 4, 512

# Budgets are rounded to whole units at random. From this many units, that hardly matters.
_UNITS_PAST_ROUNDING = 100


def repeats_itself(task: Task) -> bool:
    """Whether all episodes are alike: a log is replayed, and no click is left to chance."""
    market, units = task.scenario, task.to_units(task.contracts)
    if task.traffic != "replay" or market.short_term:
        return False
    has_sure_clicks = ((market.pairs.ctr == 0) | (market.pairs.ctr == 1)).all()
    return bool(has_sure_clicks and ((units % 1 == 0) | (units >= _UNITS_PAST_ROUNDING)).all())


def affordable_episodes(task: Task) -> int:
    """Return how many episodes take a second or two to simulate."""
    episodes = int(_AFFORDABLE_WORK / episode_work(task))
    return min(max(episodes, _FEWEST_EPISODES), _MOST_EPISODES)


def with_affordable_cycles(task: Task) -> Task:
    """Return `task` with shorter episodes, if even the fewest take too long and nothing is lost.

    Under hard budgets nothing carries over. So unless traffic moves, one cycle, or one pass over a
    log, is as good a sample as any.
    """
    is_costly = _FEWEST_EPISODES * episode_work(task) > _AFFORDABLE_WORK
    if not (is_costly and task.rule.caps_spend) or task.scenario.drift or task.scenario.short_term:
        return task
    return replace(task, cycles=min(task.cycles, task.replayed_cycles or 1))


def episode_work(task: Task) -> float:
    """Return how many queries and array entries the simulator handles in one episode."""
    scenario = task.scenario
    # Only the keywords that come up in a step are matched, each of them once.
    share_matched = min(task.queries_per_step, scenario.num_keywords) / scenario.num_keywords
    matching_work = share_matched * scenario.pairs.ctr.size
    return task.episode_steps * (task.queries_per_step + task.observation_size + matching_work)


def default_warmup(task: Task) -> int:
    """Return a fifth of the episode; 0 under hard budgets, where every cycle starts afresh."""
    return 0 if task.rule.caps_spend else task.cycles // 5
