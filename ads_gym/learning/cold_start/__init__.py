"""Training for the cold-start problem: the `recurrent` network, and `fast-adaptive`'s constants.

`agents.learned.recurrent` defines the network. `network.train_recurrent` draws its episodes, and
trains it in two stages, both from the reward:

1. `windows` fits its prices by TD(λ), with the same equation as `td`.
2. `search` tunes its last layer on the problem's objective, by an evolution strategy.

The alternative is to imitate a teacher that knows each market's query rates, by DAgger. It is
available as an optional first stage, but the shipped agent does not use it. In one run of each on
validation markets, imitating `generalist` or `td` gave higher regret than TD(λ) alone, and the
search reduced regret further. TD(λ) also needs no teacher to be built for each market.
`train/recurrent.py` has the flags that repeat this comparison.
"""
