"""The model of narrow_proposal.yaml."""

import pfcore
from pfcore.distributions import Normal
from pfcore.models import Positive


class ScaledProposal(pfcore.Model):
    """A linear Gaussian model whose proposal is the optimal one, with its sd multiplied by `scale`.

    The weights are bounded if `scale` is at least 1. Below that, their moments are infinite from
    the order 1 / (1 - scale**2) on.
    """

    scale: Positive = 1.0

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(0.9 * x, 1.0)

    def observation(self, x, t):
        return Normal(x, 1.0)

    def proposal(self, x, y, t):
        return Normal((0.9 * x + y) / 2, self.scale * 0.5**0.5)
