"""The learners of a neural network that corrects a rule: PPO, SAC and the cross-entropy method."""
