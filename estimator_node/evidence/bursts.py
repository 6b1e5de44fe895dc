"""The probability that a message is lost, on a link whose losses come in bursts.

The link is modelled as a Markov chain, with one probability of loss after a loss and another after a delivery. Each
step with no message makes it likelier that a burst has begun, and so that the next step's message is lost too.

The functions take plain numbers, so that the compiled loop for many trials can call them too.
"""

import math
from typing import NamedTuple

# The priors, as counts of imagined messages. They make a burst rare but long, so that the estimator's uncertainty
# grows even in the first burst, before there are any statistics of loss.
PRIOR_BURSTS, PRIOR_DELIVERIES = 0.1, 5.1
PRIOR_REPEATS, PRIOR_LOSSES = 1.7, 2.0
# After RUNS_TO_JUDGE runs of losses, the losses count as independent, unless the number that follow another loss is
# more than SIGNIFICANCE standard deviations above what chance would give.
RUNS_TO_JUDGE, SIGNIFICANCE = 4, 2.0


class LossChain(NamedTuple):
    after_loss: float
    after_delivery: float


def fit_loss_chain(messages: int, losses: int, repeats: int, expects_loss: bool) -> LossChain | None:
    """`repeats` counts the losses that followed a loss. Returns None if the losses seem independent.

    `expects_loss` is the key `estimator.expect_loss`: whether to allow for a burst before any loss has been seen.
    """
    if not (losses or expects_loss):
        return None
    runs, deliveries = losses - repeats, messages - losses
    if runs >= RUNS_TO_JUDGE:
        rate = losses / messages
        if repeats <= losses * rate + SIGNIFICANCE * math.sqrt(losses * rate * (1 - rate)):
            return None
    after_loss = (repeats + PRIOR_REPEATS) / (losses + PRIOR_LOSSES)
    if expects_loss:
        return LossChain(after_loss, min((runs + PRIOR_BURSTS) / (deliveries + PRIOR_DELIVERIES), 0.999))
    return LossChain(after_loss, min(runs / max(deliveries, 1), 0.999))


def silence_probability(steps: int, sent: int) -> float:
    """The chance that the trigger does not fire, from its sends in recent steps. It starts from one half."""
    return (steps - sent + 1) / (steps + 2)


def predict_loss(chain: LossChain, silence: float, in_burst: float) -> tuple[float, float]:
    """Returns the probability that a step's message is lost, and `in_burst` after that step if nothing arrives.

    `silence` is from `silence_probability`. `in_burst` is the probability that the sensor's latest message was lost.
    """
    loss = in_burst * chain.after_loss + (1 - in_burst) * chain.after_delivery
    was_lost = (1 - silence) * loss / (silence + (1 - silence) * loss)
    return loss, was_lost + (1 - was_lost) * in_burst


class BurstPredictor:
    """Predicts the loss at each step since the newest message."""

    def __init__(self, chain: LossChain, silence_probability: float) -> None:
        self._chain, self._silence_probability = chain, silence_probability
        self._in_burst = 0.0
        self._by_age: list[float] = []

    def loss_probability(self, age: int) -> float:
        """The probability that a message is lost, if it is sent `age` steps after the newest one that arrived."""
        while len(self._by_age) < age:
            loss, self._in_burst = predict_loss(self._chain, self._silence_probability, self._in_burst)
            self._by_age.append(loss)
        return self._by_age[age - 1]
