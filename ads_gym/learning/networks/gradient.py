"""PPO and SAC, from Stable-Baselines3, as learners that can be saved without pickle."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger

from ads_gym._settings import setting
from ads_gym.agents.learned.features import FEATURES
from ads_gym.agents.learned.network import Layers
from ads_gym.learning.networks.multi_market import MultiMarketVecEnv
from ads_gym.learning.networks.network_learner import NetworkLearner
from ads_gym.learning.networks.policies import SharedActorCritic, SharedSoftActorCritic
from ads_gym.learning.networks.residual_env import ResidualEnv
from ads_gym.learning.registry import Metrics
from ads_gym.learning.run_folder import Plan, Progress
from ads_gym.scoring.statistics import spread_seed

_ROUND_STEPS = 64  # steps of each replica between returns to the training loop
# Replicas are cut down so that a short run still gets this many rounds, and a step stays small.
_FEWEST_ROUNDS = 32
_MOST_QUEUES = 8192  # replicas x clients
_MOST_BUFFER_ENTRIES = 100_000_000  # 400 MB of observations, and as much of next ones


class GradientLearner(NetworkLearner):
    """Trains an SB3 model, a round at a time. `registry.Learner` says what its methods do."""

    model: Any
    round_steps: int
    """The env steps in a round, over all replicas."""

    @dataclass(frozen=True)
    class Hyperparameters:
        learning_rate: float = setting(
            2e-3, "The first learning rate; it falls linearly to 0.", above=True
        )
        log_std_init: float = setting(
            -2.5,
            "The log of the first exploration noise. Useful corrections are about 0.1.",
            low=-20,
        )
        replicas: int | None = setting(None, "Envs side by side. Default: by the run's size.")

    def __init__(
        self, plan: Plan, progress: Progress, hyperparameters: Any, default_replicas: int
    ) -> None:
        super().__init__(plan, progress)
        seed, steps_done = plan.seed, progress.steps
        replicas = hyperparameters.replicas or default_replicas
        replicas_per_market = max(replicas // len(self.markets), 2)
        envs = [ResidualEnv(task, profile, replicas_per_market) for task, profile in self.markets]
        # A resumed run meets new traffic, and keeps the same normalisation of rewards.
        self.env = MultiMarketVecEnv(
            envs, spread_seed(seed, f"training {steps_done}"), spread_seed(seed, "calibration")
        )
        self._steps_per_cycle = plan.tasks[0].steps_per_cycle
        self._learning_rate = self._first_learning_rate = hyperparameters.learning_rate
        self._model_arguments: dict[str, Any] = {
            "env": self.env,
            "learning_rate": lambda _: self._learning_rate,
            "gamma": self._per_step(hyperparameters.gamma),
            "policy_kwargs": {"log_std_init": hyperparameters.log_std_init},
            "seed": spread_seed(seed, f"torch {steps_done}") % 2**32,
            "device": "cpu",
        }

    def learn(self, progress: float, metrics: Metrics) -> int:
        self._learning_rate = self._first_learning_rate * (1 - progress)
        self.model.set_logger(Logger(None, []))
        before = self.model.num_timesteps
        with _one_thread():
            self.model.learn(self.round_steps, reset_num_timesteps=False, log_interval=None)
        metrics |= self.model.logger.name_to_value
        return self.model.num_timesteps - before

    def state(self) -> dict[str, np.ndarray]:
        return {name: tensor.detach().numpy() for name, tensor in self._tensors().items()}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        # Adam makes its moments at its first step, so they must be made here to be restored.
        for name, optimizer in self._optimizers().items():
            for index, weights in enumerate(optimizer.param_groups[0]["params"]):
                for moment in ("step", "exp_avg", "exp_avg_sq"):
                    if (key := f"{name}.{index}.{moment}") in state:
                        optimizer.state[weights][moment] = torch.tensor(state[key])
        with torch.no_grad():
            for name, tensor in self._tensors().items():
                tensor.copy_(torch.tensor(state[name]))

    def _per_step(self, per_cycle: float) -> float:
        """The decay for one step that compounds to `per_cycle` over a cycle."""
        return per_cycle ** (1 / self._steps_per_cycle)

    def _optimizers(self) -> dict[str, torch.optim.Optimizer]:
        """The model's optimisers, by the names that their moments are stored under."""
        raise NotImplementedError

    def _tensors(self) -> dict[str, torch.Tensor]:
        """The policy's weights and the optimisers' moments, by their names in a checkpoint."""
        tensors = {f"policy.{name}": t for name, t in self.model.policy.state_dict().items()}
        for name, optimizer in self._optimizers().items():
            for index, moments in optimizer.state_dict()["state"].items():
                tensors |= {f"{name}.{index}.{moment}": t for moment, t in moments.items()}
        return tensors


class PPOLearner(GradientLearner):
    default_steps = 6_000_000

    @dataclass(frozen=True)
    class Hyperparameters(GradientLearner.Hyperparameters):
        gamma: float = setting(0.999, "The discount for each cycle.", high=1)
        gae_lambda: float = setting(0.7, "The λ of advantage estimation, for each cycle.", high=1)
        n_steps: int | None = setting(
            None, "Each replica's steps in a round. Default: 64, or 32 for several markets.", low=2
        )
        minibatches: int = setting(16, "Minibatches in each epoch.")
        n_epochs: int = setting(3, "Passes over each round's samples.")

    def __init__(self, plan: Plan, progress: Progress, hyperparameters: Hyperparameters) -> None:
        if len(plan.tasks) > 1:
            default_replicas, default_horizon = 1024, _ROUND_STEPS // 2
        else:
            default_replicas, default_horizon = _default_replicas(plan, 256), _ROUND_STEPS
        super().__init__(plan, progress, hyperparameters, default_replicas)
        horizon = hyperparameters.n_steps or default_horizon
        self.round_steps = self.env.num_envs * horizon
        self.model = PPO(
            SharedActorCritic,
            n_steps=horizon,
            batch_size=max(self.round_steps // hyperparameters.minibatches, 2),
            n_epochs=hyperparameters.n_epochs,
            gae_lambda=self._per_step(hyperparameters.gae_lambda),
            **self._model_arguments,
        )

    def layers(self) -> Layers:
        return self.model.policy.actor.export()

    def _optimizers(self) -> dict[str, torch.optim.Optimizer]:
        return {"adam": self.model.policy.optimizer}


class _DelayedActorSAC(SAC):
    """SAC whose actor waits for the critic, and then learns more slowly than it.

    The actor starts from a good rule, which an untrained critic would only spoil.
    """

    hyperparameters: Any

    def _update_learning_rate(self, optimizers: Any) -> None:
        super()._update_learning_rate(optimizers)
        critic_state = next(iter(self.critic.optimizer.state.values()), {"step": 0})
        for_actor = self.actor.optimizer.param_groups[0]
        if critic_state["step"] >= self.hyperparameters.critic_head_start:
            for_actor["lr"] *= self.hyperparameters.actor_pace
        else:
            for_actor["lr"] = 0.0


class SACLearner(GradientLearner):
    default_steps = 1_200_000

    @dataclass(frozen=True)
    class Hyperparameters(GradientLearner.Hyperparameters):
        gamma: float = setting(0.995, "The discount for each cycle.", high=1)
        batch_size: int = setting(256, "Samples in each gradient step.")
        tau: float = setting(0.1, "How fast the target critic follows.", high=1)
        ent_coef: float = setting(3e-5, "The weight of entropy.")
        critic_head_start: int = setting(1500, "Gradient steps before the actor moves.", low=0)
        actor_pace: float = setting(0.02, "The actor's share of the learning rate.")

    def __init__(self, plan: Plan, progress: Progress, hyperparameters: Hyperparameters) -> None:
        super().__init__(plan, progress, hyperparameters, _default_replicas(plan, 64))
        self.round_steps = self.env.num_envs * _ROUND_STEPS
        clients = max(task.scenario.num_clients for task in plan.tasks)
        self.model = _DelayedActorSAC(
            SharedSoftActorCritic,
            buffer_size=min(
                plan.steps + self.round_steps, _MOST_BUFFER_ENTRIES // (clients * FEATURES)
            ),
            learning_starts=0,  # the starting rule explores better than random corrections do
            batch_size=hyperparameters.batch_size,
            tau=hyperparameters.tau,
            ent_coef=hyperparameters.ent_coef,
            **self._model_arguments,
        )
        self.model.hyperparameters = hyperparameters

    def layers(self) -> Layers:
        return self.model.policy.actor.mu.export()

    def _optimizers(self) -> dict[str, torch.optim.Optimizer]:
        return {"actor": self.model.actor.optimizer, "critic": self.model.critic.optimizer}


def _default_replicas(plan: Plan, most: int) -> int:
    clients = plan.tasks[0].scenario.num_clients
    return min(most, plan.steps // (_ROUND_STEPS * _FEWEST_ROUNDS), _MOST_QUEUES // clients)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small gain little from threads, and stall when another job shares the cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
