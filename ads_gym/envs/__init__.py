"""The Gymnasium environments around the simulator. Make them with `gym.make` or `gym.make_vec`."""
