"""Train sb3-contrib's RecurrentPPO on `ads_gym/cold-start-v0`, as a standard baseline.

The script saves each model and its normaliser in FOLDER/recurrent-ppo/cold-start/SEED. Score them
together with `ads-gym leaderboard --scenario cold-start --saved FOLDER`.

The default run is short and untuned, so it says little about what a long run could reach. Unlike
`recurrent`, the network sees the clients' rows as one flat vector, and does not share weights
between clients.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

from ads_gym.learning import make_sb3_env

GAMMA, CYCLES = 0.95, 100


class TimedEnv(VecEnvWrapper):
    """Adds up the CPU time of the env's steps, and so of the resets within them."""

    seconds = 0.0

    def reset(self) -> Any:
        return self._timed(self.venv.reset)

    def step_wait(self) -> Any:
        return self._timed(self.venv.step_wait)

    def _timed(self, method: Any) -> Any:
        start = time.process_time()
        result = method()
        self.seconds += time.process_time() - start
        return result


def train(arguments: argparse.Namespace, seed: int, folder: Path) -> None:
    timed = TimedEnv(
        make_sb3_env("ads_gym/cold-start-v0", arguments.num_envs, group_size=arguments.group_size)
    )
    timed.venv.reset()  # loads the compiled simulator, which is no part of the training
    env = VecNormalize(timed, gamma=GAMMA)
    model = RecurrentPPO(
        "MlpLstmPolicy",
        env,
        n_steps=CYCLES,
        batch_size=8 * CYCLES,
        n_epochs=4,
        learning_rate=lambda remaining: 1e-3 * max(remaining, 0),
        gamma=GAMMA,
        gae_lambda=0.8,
        policy_kwargs={"log_std_init": -1.5, "lstm_hidden_size": 128},
        seed=seed,
        device="cpu",
    )
    # A mean action of 0 would hide half of the ads. It starts by showing all, as `recurrent` does.
    torch.nn.init.constant_(model.policy.action_net.bias, 0.5)
    env.seed(seed << 32)  # replica i gets seed + i, so near seeds would overlap
    start = time.process_time()
    model.learn(arguments.steps)
    seconds = time.process_time() - start
    print(f"seed {seed}: {seconds:.0f} CPU seconds, {timed.seconds / seconds:.1%} in the env")
    folder.mkdir(parents=True, exist_ok=True)
    model.save(folder / "model.zip")
    env.save(str(folder / "vecnormalize.pkl"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="runs/cold-start")
    parser.add_argument("--steps", type=int, default=200_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--num-envs", type=int, default=32)
    parser.add_argument("--group-size", type=int, default=4, help="replicas that share a market")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    row = arguments.folder / "recurrent-ppo" / "cold-start"
    for seed in arguments.seeds:
        train(arguments, seed, row / str(seed))
    told = f"trained on other markets: {arguments.steps:,} steps"
    (row / "about.json").write_text(json.dumps({"knows_rates": False, "told": told}))


if __name__ == "__main__":
    main()
