"""Exact steady states of outside agents, which must be functions of the observation alone."""

from functools import partial

from ads_gym.adapters.audited_policy import AuditedPolicy
from ads_gym.adapters.preparing import PreparedEntry
from ads_gym.agents.base import RandomisedAgent, is_built_in
from ads_gym.envs.episode_statistics import StatisticsRequest
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError, describe
from ads_gym.scoring.arrays import rows_of, same_actions
from ads_gym.scoring.checks.exact import SteadyState, require_a_chain, steady_state
from ads_gym.scoring.policy import StationaryPolicy
from ads_gym.scoring.rollout import play_episodes
from ads_gym.sim.task import Task
from ads_gym.theory.work import Work

_TRIAL_REPLICAS, _MOST_TRIAL_STEPS = 8, 5000


def adapted_steady_state(entry: PreparedEntry, task: Task, work: Work) -> SteadyState:
    """Return the agent's steady state. One that has a memory or acts at random is refused.

    An outside agent plays a few episodes, and a fresh one is then given those observations all at
    once and in reverse order. Only a function of the observation gives the same actions. Its state
    is also watched whenever the chain asks it for actions.
    """
    agent = entry.agent
    require_a_chain(agent, task)
    if not entry.deterministic:
        raise InputError("exact evaluation does not cover a policy that is scored as it samples")
    if entry.wrappers or entry.memory:
        raise InputError("the agent has no known chain: it declares wrappers or a memory")
    if entry.is_native_agent and (is_built_in(agent) or isinstance(agent, RandomisedAgent)):
        return steady_state(StationaryPolicy.of(agent), task, work)
    cycles = min(task.cycles, max(_MOST_TRIAL_STEPS // task.steps_per_cycle, 2))
    policy = AuditedPolicy(entry, vector_env(task, _TRIAL_REPLICAS, cycles=cycles), seed=0)
    with policy.session():
        try:
            policy.run(partial(play_episodes, episodes=None, seed=0, request=StatisticsRequest(0)))
            is_stationary = not policy.drew_random_numbers and _acts_alike_in_reverse(policy)
        except Exception as error:  # such as a memory that is shaped like the first batch
            raise InputError(f"the agent has no known chain: {describe(error)}") from None
        if not is_stationary:
            raise InputError("the agent keeps a state or acts at random, so it has no known chain")
        takes_masks = task.assigns and policy.takes_masks
        return steady_state(StationaryPolicy(agent, policy.without_memory, takes_masks), task, work)


def _acts_alike_in_reverse(policy: AuditedPolicy) -> bool:
    for _, observations, masks, actions in policy.recorder.trajectories():
        backwards = list(reversed(range(len(actions))))
        again = policy.without_memory(observations[backwards], rows_of(masks, backwards))
        if not same_actions(again, actions[backwards]):
            return False
    return True
