import pfcore


class Walk(pfcore.ArrayModel):
    """A random walk, written for whole clouds."""

    sd: float = 1.0

    def initial(self, n, rng):
        return rng.normal(size=n)

    def transition(self, x, t, rng):
        return x + self.sd * rng.normal(size=len(x))

    def log_likelihood(self, x, y, t):
        return -0.5 * (y - x) ** 2

    def observe(self, x, t, rng):
        return x + rng.normal(size=len(x))
