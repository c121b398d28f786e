"""PPO and SAC, from Stable-Baselines3, as learners that can be saved without pickle."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger

from ads_gym.agents.features import FEATURES, Profile
from ads_gym.agents.learned import Layers
from ads_gym.evaluation.statistics import spread_seed
from ads_gym.learning.course import Course
from ads_gym.learning.lesson import Lesson
from ads_gym.learning.networks import SharedActorCritic, SharedSoftActorCritic
from ads_gym.sim.task import Task

Markets = list[tuple[Task, Profile]]


class GradientLearner:
    model: Any
    peak_rate: float
    round_steps: int

    def __init__(self, markets: Markets, seed: int, done: int, replicas: int) -> None:
        each = max(replicas // len(markets), 2)
        lessons = [Lesson(task, profile, each) for task, profile in markets]
        # A resumed run meets new traffic, and keeps the signal's calibration.
        self.course = Course(
            lessons, spread_seed(seed, f"training {done}"), spread_seed(seed, "calibration")
        )
        self._steps_per_cycle = markets[0][0].steps_per_cycle
        self._torch_seed = spread_seed(seed, f"torch {done}") % 2**32
        self._rate = self.peak_rate

    def learn(self, progress: float, logger: Logger) -> int:
        """Train for one round, `progress` of the way through the run; return its steps."""
        self._rate = self.peak_rate * (1 - progress)
        self.model.set_logger(logger)
        before = self.model.num_timesteps
        self.model.learn(self.round_steps, reset_num_timesteps=False, log_interval=None)
        return self.model.num_timesteps - before

    def layers(self) -> Layers:
        raise NotImplementedError

    def state(self) -> dict[str, np.ndarray]:
        return {name: tensor.detach().numpy() for name, tensor in self._tensors().items()}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        for name, optimizer in self._optimizers().items():
            for index, weights in enumerate(optimizer.param_groups[0]["params"]):
                for moment in ("step", "exp_avg", "exp_avg_sq"):
                    if (key := f"{name}.{index}.{moment}") in state:
                        optimizer.state[weights][moment] = torch.tensor(state[key])
        with torch.no_grad():
            for name, tensor in self._tensors().items():
                tensor.copy_(torch.tensor(state[name]))

    def _per_step(self, per_cycle: float) -> float:
        return per_cycle ** (1 / self._steps_per_cycle)

    def _optimizers(self) -> dict[str, torch.optim.Optimizer]:
        raise NotImplementedError

    def _tensors(self) -> dict[str, torch.Tensor]:
        tensors = {f"policy.{name}": t for name, t in self.model.policy.state_dict().items()}
        for name, optimizer in self._optimizers().items():
            for index, moments in optimizer.state_dict()["state"].items():
                tensors |= {f"{name}.{index}.{moment}": t for moment, t in moments.items()}
        return tensors


class PPOLearner(GradientLearner):
    peak_rate = 2e-3
    default_steps = 6_000_000

    def __init__(self, markets: Markets, seed: int, done: int, steps: int) -> None:
        many = len(markets) > 1
        replicas = 1024 if many else _replicas(markets, steps, 256)
        super().__init__(markets, seed, done, replicas)
        horizon = 32 if many else 64
        self.round_steps = self.course.num_envs * horizon
        self.model = PPO(
            SharedActorCritic,
            self.course,
            learning_rate=lambda _: self._rate,
            n_steps=horizon,
            batch_size=self.round_steps // 16,
            n_epochs=3,
            gamma=self._per_step(0.999),
            gae_lambda=self._per_step(0.7),
            policy_kwargs={"log_std_init": -2.5},
            seed=self._torch_seed,
            device="cpu",
        )

    def layers(self) -> Layers:
        return self.model.policy.actor.export()

    def _optimizers(self) -> dict[str, torch.optim.Optimizer]:
        return {"adam": self.model.policy.optimizer}


class _PatientSAC(SAC):
    """The actor starts from a good rule, so it must not outrun a critic that starts blank."""

    _CRITIC_HEAD_START = 1500
    _ACTOR_PACE = 0.02

    def _update_learning_rate(self, optimizers: Any) -> None:
        super()._update_learning_rate(optimizers)
        critic_state = next(iter(self.critic.optimizer.state.values()), {"step": 0})
        ready = critic_state["step"] >= self._CRITIC_HEAD_START
        self.actor.optimizer.param_groups[0]["lr"] *= self._ACTOR_PACE if ready else 0


class SACLearner(GradientLearner):
    peak_rate = 2e-3
    default_steps = 1_200_000

    def __init__(self, markets: Markets, seed: int, done: int, steps: int) -> None:
        super().__init__(markets, seed, done, _replicas(markets, steps, 64))
        self.round_steps = self.course.num_envs * 64
        clients = max(task.scenario.num_clients for task, _ in markets)
        self.model = _PatientSAC(
            SharedSoftActorCritic,
            self.course,
            learning_rate=lambda _: self._rate,
            buffer_size=min(steps + self.round_steps, 100_000_000 // (clients * FEATURES)),
            learning_starts=0,  # the starting rule explores better than random corrections do
            batch_size=256,
            gamma=self._per_step(0.995),
            tau=0.1,
            ent_coef=3e-5,
            policy_kwargs={"log_std_init": -2.5},
            seed=self._torch_seed,
            device="cpu",
        )

    def layers(self) -> Layers:
        return self.model.policy.actor.mu.export()

    def _optimizers(self) -> dict[str, torch.optim.Optimizer]:
        return {"actor": self.model.actor.optimizer, "critic": self.model.critic.optimizer}


def _replicas(markets: Markets, steps: int, most: int) -> int:
    """Fewer for short runs, so they still get many updates, and for markets of many clients."""
    clients = markets[0][0].scenario.num_clients
    return min(most, steps // (64 * 32), 8192 // clients)
