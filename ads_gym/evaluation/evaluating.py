"""`evaluate`, which adapts any agent to a `Policy` and scores it."""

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
    """Run an agent in an environment, and return a report of its mean results per cycle.

    The agent gets the score that it would get in a *plain loop*, which plays one episode at a time
    and uses a fresh agent for each. If that cannot be guaranteed, an error says what to declare in
    an `Entry`.

    **How the agent is called.**

    - It receives one observation, as the environment gives it. If it fails on that, it receives a
      batch of one, or PyTorch tensors. A module runs in evaluation mode, without gradients.
    - It receives `episode_start`, `deterministic` and `action_masks` if it names those parameters.
      The masks are a wrapper's if one defines them. An agent with `**kwargs` receives `state`,
      `episode_start` and `deterministic`, except any that it forwards to a function that rejects
      them. All other parameters keep their defaults.
    - It returns an action, a PyTorch distribution, or a pair that begins with either.
    - The second item of a pair is passed to the next call as `state`. Without that parameter, it
      goes to one that has no default other than None and a name such as `hidden`, `memory`, `carry`
      or `hx`. Otherwise it is ignored, unless it could be a state or a part of the action, in which
      case the agent is refused.

    **Fresh agents.** If the agent has a `reset()` method, that is called before each episode.
    Otherwise each episode gets a copy of the agent as it was passed in. A copy has its own
    attributes and closure. Copies share random generators, network weights, Stable-Baselines3
    models, open files, and anything reached through a global or a class. State that is kept there
    cannot be cleared, so the agent is refused. The commands reload the agent's file for each
    episode instead.

    **The audit.** In a vector environment, the agent is first called on a batch of all replicas,
    which is much faster. Between 3 and 12 episodes of each batch, or all if there are fewer, are
    then replayed to fresh agents. The agent therefore gets extra calls, and only those episodes are
    verified. If an action differs, as it does for a stochastic agent, scoring restarts in the plain
    loop. Built-in agents and Stable-Baselines3 models are not audited.

    If the audit cannot explain a difference, `evaluate` warns and sets `report.verified` to False.
    The cause may be state in a global of an installed package, which makes the score wrong, or a
    source of random numbers that the audit cannot see.

    **Wrappers.** The environment is stepped with its wrappers, but every figure comes from its own
    statistics. Changes to the reward or to `info` do not affect the score.

    - Wrappers that change observations or actions, or that repeat actions, are applied, and every
      underlying step is counted.
    - Built-in agents and their subclasses are refused if a wrapper changes their observations, or
      if one of Gymnasium's changes or repeats their actions. Your own action wrappers are applied
      to them, with a note in the report.
    - Normalisers are frozen during the call, and one with no statistics yet is refused. `Entry`
      explains how a Stable-Baselines3 model's normaliser is found.
    - A wrapper that drops or changes the seed is refused.

    Args:
        agent: A function, a PyTorch module, an object with a `predict` method, or an `Entry`.
        env: A Gymnasium environment, a vector environment or a Stable-Baselines3 `VecEnv`. Its
            sub-environments may run in other processes, but must share one market and its settings.
        episodes: The number of episodes. The default is one for each replica, or 10 if there is
            only one replica.
        warmup: The number of cycles at the start of each episode to exclude from the means.
        seed: The seed of the traffic. Episode j is the same in a single and a vector environment.
        deterministic: Whether to take the policy's most likely action instead of sampling one.
        hindsight: Whether to also solve the offline problem for each episode's own queries and
            budgets. This is not available for impressions.
        control_variates: Whether to score as the benchmark does, instead of by plain means. This
            subtracts most of the traffic's noise, and the value of any change in the queues over
            the measured cycles. In a steady state, the expected score is unchanged. It helps most
            for good agents, and only adds noise for an agent that shows no ads.
        on_progress: A function that is called periodically with the fraction of the work done.

    Returns:
        A `Report`. Its `calling` attribute says how the agent was called.

    Raises:
        InputError: If an argument is invalid, or if the agent or a wrapper is refused.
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
