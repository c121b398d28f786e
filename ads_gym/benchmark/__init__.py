"""From names and options to envs and tuned agents; the frozen benchmark and its leaderboard."""
