"""The recipe behind the shipped `pretrained`: the cross-entropy method on `paper`.

python train/pretrained.py [FOLDER]
"""

import gymnasium as gym
from shipping import train_and_ship

if __name__ == "__main__":
    train_and_ship(
        "pretrained", gym.make("ads_gym:AdAllocation-v0"), algo="cem", steps=100_000_000, seed=1
    )
