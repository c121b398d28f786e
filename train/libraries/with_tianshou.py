"""Train briefly with Tianshou's REINFORCE, and score the policy."""

import gymnasium as gym
from tianshou.algorithm import Reinforce
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorProbabilistic
from torch.distributions import Independent, Normal

import ads_gym

envs = DummyVectorEnv([lambda: gym.make("AdAllocation-v0", cycles=50)] * 4)
body = Net(state_shape=10, hidden_sizes=[32])
policy = ProbabilisticActorPolicy(
    actor=ContinuousActorProbabilistic(preprocess_net=body, action_shape=10),
    dist_fn=lambda moments: Independent(Normal(*moments), 1),
    action_space=envs.action_space[0],
    deterministic_eval=True,
)
algorithm = Reinforce(policy=policy, optim=AdamOptimizerFactory(lr=1e-3))
collector = Collector(algorithm, envs, VectorReplayBuffer(4000, 4))
algorithm.run_training(
    OnPolicyTrainerParams(
        training_collector=collector, max_epochs=1, epoch_num_steps=2000, show_progress=False
    )
)

env = gym.make_vec("AdAllocation-v0", 4, cycles=300)
print(ads_gym.evaluate(policy.compute_action, env, warmup=100))
