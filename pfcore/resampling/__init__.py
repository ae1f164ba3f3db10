"""Resampling schemes in plain NumPy. Particle i expects n W_i offspring, and none if its weight is zero."""

from pfcore.resampling import counting, independent, pivotal
from pfcore.resampling.scheme import Scheme

SCHEMES: dict[str, Scheme] = {
    "multinomial": Scheme(independent.multinomial),
    "stratified": Scheme(counting.stratified),
    "systematic": Scheme(counting.systematic),
    "residual": Scheme(independent.residual),
    "tree": Scheme(counting.tree),
    "deterministic": Scheme(counting.deterministic, unbiased=False),
    "branching": Scheme(counting.branching),
    "ssp": Scheme(pivotal.ssp),
    "killing": Scheme(independent.killing),
}
