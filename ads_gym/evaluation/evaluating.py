"""`evaluate`: adapt any agent to a `Policy`, and score that."""

from collections.abc import Callable
from functools import partial

from ads_gym.agents.base import Agent, AgentLike, is_built_in
from ads_gym.envs.interface import EnvLike
from ads_gym.scoring.policy import AgentPolicy
from ads_gym.scoring.report import Report
from ads_gym.scoring.scores import score


def evaluate(
    agent: AgentLike,
    env: EnvLike,
    *,
    episodes: int | None = None,
    warmup: int = 0,
    seed: int = 0,
    deterministic: bool = True,
    hindsight: bool = False,
    control_variates: bool = False,
    on_progress: Callable[[float], None] | None = None,
) -> Report:
    """Run `agent` in `env`, wrappers included, and return a `Report` from the env's own statistics.

    The agent gets the score that it would in a plain loop, with one episode at a time and a fresh
    agent for each. If that cannot be ensured, an error says what to declare in an `Entry`.
    Normalisers are frozen meanwhile, and an SB3 model's own `VecNormalize` is applied.

    Args:
        agent: a function, a torch module, anything with `predict`, or an `Entry`.
        env: a Gymnasium env, a vector env or an SB3 `VecEnv`.
        episodes: by default one for each replica of a vector env, or else 10.
        warmup: cycles at the start of each episode that are left out of the means.
        seed: fixes the traffic. Episode j is the same in a single env and a vector env.
        deterministic: passed to an agent that takes it.
        hindsight: also solve for the most that each episode's own traffic allowed.
        control_variates: score as the leaderboard does, and not by the plain mean. This removes
            most of the traffic's noise, and the value of any change in the queues over the
            measured cycles. Once the queues have settled, the expected score is the same.
        on_progress: called now and then with the share of the work that is done.
    """
    score_policy = partial(
        score,
        episodes=episodes,
        warmup=warmup,
        seed=seed,
        hindsight=hindsight,
        control_variates=control_variates,
        on_progress=on_progress,
    )
    if isinstance(agent, Agent) and is_built_in(agent) and deterministic:
        return score_policy(AgentPolicy(agent), env)
    # Imported here, so that scoring one of our own agents loads none of the adapters.
    from ads_gym.adapters.adapting import score_adapted

    return score_adapted(agent, env, score_policy, seed, deterministic)
