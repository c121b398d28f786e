"""The learners' tuned constants that differ between the models."""

from dataclasses import dataclass

from ads_gym.sim.model import IMPRESSIONS, REVENUE, VALUE, Model


@dataclass(frozen=True)
class LearnerConstants:
    network_start: str
    """The rule that a network corrects by default. An untuned backlog is weak for impressions."""
    offer_resolution: float
    """`td`'s table holds offers smaller than this on a linear scale, and larger ones on a log."""
    offer_damping: float
    """Shortens `td`'s steps for small offers.

    Service responds to a weight's logarithm, and the price to the service, so an undamped step
    would overshoot for a weight near 0. A bonus can move a whole keyword, and needs more damping.
    """


_BY_MODEL = {
    REVENUE.name: LearnerConstants(
        network_start="place-holder", offer_resolution=0.03, offer_damping=0.1
    ),
    IMPRESSIONS.name: LearnerConstants(
        network_start="max-weight", offer_resolution=0.2, offer_damping=0.5
    ),
    VALUE.name: LearnerConstants(
        network_start="place-holder", offer_resolution=0.1, offer_damping=0.3
    ),
}


def learner_constants(model: Model) -> LearnerConstants:
    """Return the constants that were tuned for `model`."""
    return _BY_MODEL[model.name]
