"""The model of uniformity.yaml."""

import pfcore
from pfcore.distributions import Independent, Normal
from pfcore.math import sqrt


class Offset(pfcore.Model):
    """A signal x[0] that forgets quickly, seen through a sensor with the offset x[1].

    The offset is standard normal at every time. With `persistence` 1 it is a fixed parameter.
    """

    persistence: float = 1.0
    gain: float = 0.1

    def initial(self):
        return Independent(Normal(0.0, 1.0), Normal(0.0, 1.0))

    def transition(self, x, t):
        offset = Normal(self.persistence * x[1], sqrt(1 - self.persistence**2))
        return Independent(Normal(0.5 * x[0], 1.0), offset)

    def observation(self, x, t):
        return Normal(x[0] + self.gain * x[1], 1.0)
