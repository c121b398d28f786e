"""Policies whose weights are shared between clients, so that they serve any number of them."""

from itertools import pairwise
from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.sac.policies import SACPolicy
from torch import nn

from ads_gym.agents.learned.features import CHANGING, FEATURES, FIXED
from ads_gym.agents.learned.network import Layers

HIDDEN = (32, 32)
_LOG_QUEUE = CHANGING.index("log_queue")
_PRESENT = len(CHANGING) + FIXED.index("present")


def _tanh_layers(*widths: int) -> list[nn.Module]:
    """Linear layers with a tanh between each two.

    The last has zero weights, so that training starts from the starting rule itself.
    """
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        linear = nn.Linear(inputs, outputs)
        nn.init.orthogonal_(linear.weight, gain=0.0 if outputs == 1 else 1.0)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.Tanh()]
    return layers[:-1]


class ClientNetwork(nn.Module):
    """One number for each client, from its features and `extra_inputs`; 0 for a padding row."""

    def __init__(self, extra_inputs: int = 0) -> None:
        super().__init__()
        self.layers = nn.Sequential(*_tanh_layers(FEATURES + extra_inputs, *HIDDEN, 1))

    def forward(self, flat: torch.Tensor) -> torch.Tensor:
        """Return (batch, clients), from observations flattened to (batch, clients x FEATURES)."""
        features = flat.view(len(flat), -1, FEATURES)
        return self.layers(features)[..., 0] * features[..., _PRESENT]

    def export(self) -> Layers:
        """Return the layers as NumPy arrays, which a saved agent runs on."""
        linears = [layer for layer in self.layers if isinstance(layer, nn.Linear)]
        return [
            (each.weight.detach().numpy().T.copy(), each.bias.detach().numpy().copy())
            for each in linears
        ]


class _TotalValue(ClientNetwork):
    """PPO's critic. A market's state value is close to a sum over its clients."""

    def forward(self, flat: torch.Tensor) -> torch.Tensor:
        return super().forward(flat).sum(dim=1, keepdim=True)


class _TotalActionValue(ClientNetwork):
    """SAC's critic, also a sum over the clients. Its input is the observation, then the action."""

    # Useful corrections are about a tenth of the action box.
    _ACTION_GAIN = 5.0

    def __init__(self) -> None:
        super().__init__(extra_inputs=2)

    def forward(self, flat: torch.Tensor) -> torch.Tensor:
        clients = flat.shape[1] // (FEATURES + 1)
        features = flat[:, :-clients].reshape(len(flat), clients, FEATURES)
        present = features[..., _PRESENT, None]
        actions = self._ACTION_GAIN * flat[:, -clients:, None]
        # Only relative weights decide the matching, so each client also sees the mean action.
        mean = (actions * present).sum(dim=1, keepdim=True) / present.sum(dim=1, keepdim=True)
        inputs = torch.cat([features, actions, mean.expand_as(actions)], dim=2)
        # A queue's cost keeps growing with its length, where a tanh network alone would level off.
        one_plus_queue = 1 + torch.expm1(features[..., _LOG_QUEUE, None])
        return (self.layers(inputs) * one_plus_queue * present).sum(dim=1)


class _SharedLogStd(nn.Module):
    """One learned level of exploration noise, for every client and state."""

    def __init__(self, initial: Any) -> None:
        super().__init__()
        self.value = nn.Parameter(torch.tensor([initial]))

    def forward(self, flat: torch.Tensor) -> torch.Tensor:
        return self.value.expand(len(flat), flat.shape[1] // FEATURES)


class SharedActorCritic(ActorCriticPolicy):
    """PPO's policy. SB3's own heads would tie the weights to one number of clients."""

    def __init__(self, *positional: Any, **arguments: Any) -> None:
        arguments["net_arch"] = []
        super().__init__(*positional, **arguments)

    def _build(self, lr_schedule: Any) -> None:
        self._build_mlp_extractor()
        self.actor = ClientNetwork()
        self.action_net = nn.Sequential(self.actor, nn.Tanh())
        self.value_net = _TotalValue()
        self.log_std = nn.Parameter(torch.tensor([self.log_std_init]))
        self.optimizer = torch.optim.Adam(self.parameters(), lr=lr_schedule(1), eps=1e-5)


class SharedSoftActorCritic(SACPolicy):
    """SAC's policy, with SB3's actor and critics replaced by networks that clients share."""

    def __init__(self, *positional: Any, **arguments: Any) -> None:
        arguments["net_arch"] = []
        super().__init__(*positional, **arguments)

    def make_actor(self, features_extractor: Any = None) -> Any:
        actor: Any = super().make_actor(features_extractor)
        actor.mu, actor.log_std = ClientNetwork(), _SharedLogStd(self.actor_kwargs["log_std_init"])
        return actor

    def make_critic(self, features_extractor: Any = None) -> Any:
        critic = super().make_critic(features_extractor)
        critic.q_networks = [_TotalActionValue() for _ in critic.q_networks]
        for index, network in enumerate(critic.q_networks):
            critic.add_module(f"qf{index}", network)
        return critic
