"""The entry point for scoring a user's agent: choose its `Policy`, and score that."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeVar

from ads_gym.adapters.audited_policy import AuditedPolicy
from ads_gym.adapters.preparing import prepare, wrapped_env
from ads_gym.agents.base import Agent, is_built_in
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.errors import UnverifiedScoreWarning, no_effect
from ads_gym.scoring.policy import AgentPolicy, Policy, require_fit
from ads_gym.scoring.report import UNVERIFIED


class _Verifiable(Protocol):
    @property
    def verified(self) -> bool: ...


_Score = TypeVar("_Score", bound=_Verifiable)


def score_adapted(
    given: Any, env: EnvLike, score: Callable[[Policy, Any], _Score], seed: int, deterministic: bool
) -> _Score:
    """Return `score(policy, env)` for an agent or an `Entry`, under the entry's own wrappers."""
    task, entry = task_of(env), prepare(given, env)
    require_fit(entry.agent, task)
    entry = replace(entry, deterministic=deterministic and entry.deterministic)
    agent, env, can_sample = entry.agent, wrapped_env(entry, env), False
    if entry.is_native_agent and is_built_in(agent):
        report = score(AgentPolicy(agent), env)
    else:
        policy = AuditedPolicy(entry, env, seed)
        with policy.session():
            report = policy.run(score)
        # `Agent.predict` accepts `deterministic` for Stable-Baselines3's sake, and ignores it.
        ignores_it = is_built_in(agent) or getattr(type(agent), "predict", None) is Agent.predict
        signature = policy.signature
        can_sample = not ignores_it and ("deterministic" in signature.takes or signature.is_module)
    if not (entry.deterministic or can_sample):
        no_effect("deterministic=False", "this agent has only one way to act")
    if not report.verified:
        warnings.warn(UNVERIFIED, UnverifiedScoreWarning, stacklevel=3)
    return report
