"""`td`: an actor-critic method that learns each client's price by temporal differences.

A client's *price* is the expected future cost of one more unit of its queue Q. That is the
derivative of the cost-to-go, and learning the derivative directly is known as dual heuristic
programming. By the envelope theorem, the optimal policy's prices satisfy

    price(Q) = E[ 1{y > 0} x (penalty + price(Q')) ],   y = Q + charged - budget,  Q' = max(y, 0)

So a price is the penalty times the expected number of cycles until the client next leaves budget
unused. Max-weight's εQ is a linear approximation to it. The equation gives one learning signal for
every client in every step, whereas a policy gradient has one noisy reward for all clients.

Terms:

- *Service* is what a client uses of its contract: its charges, or its impressions. A *piece* is one
  click's charge or one impression, and a *spread* is about the standard deviation of a cycle's
  service (`agents.spread`).
- An *offer* is the weight or bonus that the matching uses, and a *score* is an offer on an arcsinh
  scale (`agents.learned.price_table`).
- A replica's *twin* is a copy that gets the same traffic, but makes slightly different offers.

Each client has two linear models with the same inputs (`agents.learned.price_inputs`). They are
piecewise linear in its own queue, with further terms for its closest rivals and the whole market.
With several steps per cycle they also depend on the time in the cycle, and spend that is ahead of
the forecast counts as queue.

- The *price model* is the critic. It is fitted to the equation above by TD(λ).
- The *offer model* is the actor, and becomes the agent's table. It cannot simply copy the critic,
  because a decision wins or loses a whole click or keyword, and not one small unit. It is fitted to
  the mean price of the service in which a replica and its twin differed.

A run has these stages, which `learner` drives:

1. `practice` builds a cheaper version of the task, and resamples any query log.
2. `start` plays max-weight briefly, to set the scales and initialise both models.
3. Each *round* plays a few steps in many pairs of replicas (`twins`), computes the targets
   (`targets`), and moves both models towards their least-squares fits (`regression`). The agent is
   a running average of the offer models. A run's step count includes the twins' steps.
4. Where prices alone do not determine the best offers, `search` tunes three numbers for each client
   on the reward itself. `learner._default_search_share` says when.

The models are built from the forecast market, and learn about the true one only by playing it.
Until a table validates better than tuned max-weight, the run saves that rule.

Under hard budgets nothing carries over between cycles. A cycle's final price is 0 if budget is
left, and otherwise the value of the clicks that are turned away (`lost_value`).

In the value model, each client's prices have their own log-like scale, so the unit of value does
not affect learning. With hard budgets there, the method differs in five ways:

- Prices start at the offline optimum's. In no other case does learning need that optimum.
- The final price comes from the client's demand curve (`lost_value`).
- Offers are fitted to the price itself, because the twin gives no information (`targets`).
- The inputs include the client's own earlier prices in the cycle, and the ratio of its planned to
  its actual remaining budget.
- On a query log, a factor on each client's prices follows the log's drift (`drifts`). Every episode
  starts with the factor that the end of the training log had.
"""
