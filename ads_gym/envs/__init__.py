"""Gymnasium adapters around the simulator. Make them by id, with `gym.make` or `gym.make_vec`."""
