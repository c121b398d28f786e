"""PPO, SAC and the cross-entropy method, which train a network that corrects a starting rule.

`agents.learned.features` defines the network's inputs, and `agents.learned.network` applies its
output. Training uses the shaped reward, but validation and reports use the env's own.
"""
