import pfcore
from pfcore.distributions import Normal


class Level(pfcore.Model):
    sd: float = 0.5

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(0.8 * x + 0.1 * t, self.sd)

    def observation(self, x, t):
        return Normal(x, 1.0)
