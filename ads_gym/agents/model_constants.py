"""The agents' tuned constants that differ between the models."""

from dataclasses import dataclass

from ads_gym.sim.model import IMPRESSIONS, REVENUE, VALUE, Model


@dataclass(frozen=True)
class AgentConstants:
    """One model's constants.

    Saved networks depend on `correction_reach` and `threshold_growth`, so a change to either is a
    new agent format version.
    """

    epsilon: float | None
    """Max-weight's default step size ε, which is a good one on the model's default market.

    It is None where ε has the unit of the market's values, and so must follow from the market.
    """
    backlog_epsilon: float | None
    """The default ε of max-weight with a place-holder backlog."""
    correction_reach: float
    """The most that a network moves an offer's level. Click rates differ less than weights do."""
    threshold_growth: float
    """Near the stopping price, a place-holder rule acts as a threshold on the queue.

    That threshold, in spreads of a cycle's service, is this times log(1 / penalty).
    """


_BY_MODEL = {
    REVENUE.name: AgentConstants(
        epsilon=0.03, backlog_epsilon=0.011, correction_reach=1.0, threshold_growth=0.6
    ),
    IMPRESSIONS.name: AgentConstants(
        epsilon=1e-4, backlog_epsilon=1e-4, correction_reach=0.25, threshold_growth=0.0
    ),
    VALUE.name: AgentConstants(
        epsilon=None, backlog_epsilon=None, correction_reach=1.0, threshold_growth=0.0
    ),
}


def agent_constants(model: Model) -> AgentConstants:
    """Return the constants that were tuned for `model`."""
    return _BY_MODEL[model.name]
