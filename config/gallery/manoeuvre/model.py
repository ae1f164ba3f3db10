"""A target that cruises, speeds up or brakes, seen by a sensor with outliers."""

import pfcore
from pfcore.distributions import Mixture, Normal

SWITCHES = [[0.9, 0.05, 0.05], [0.2, 0.8, 0.0], [0.2, 0.0, 0.8]]
THRUST, SD = [0.0, 1.0, -1.0], [0.1, 0.5, 0.5]


class Manoeuvre(pfcore.Model):
    state_names = ("mode", "position", "speed")

    def initial(self, rng):
        return 0, rng.normal(0, 1), rng.normal(1, 0.5)

    def transition(self, x, t, rng):
        mode = rng.choice(3, p=SWITCHES[int(x[0])])
        acceleration = rng.normal(THRUST[mode], SD[mode])
        return mode, x[1] + x[2] + acceleration / 2, x[2] + acceleration

    def observation(self, x, t):
        return Mixture([0.9, 0.1], [Normal(x[1], 1), Normal(x[1], 5)])
