"""A model written for all particles at once."""

from pfcore.models.base import Parametrised


class ArrayModel(Parametrised):
    """A model whose methods take and return arrays of particles, for a simulator that exists already.

    It may call any library, and runs on the ``numpy`` backend. A subclass defines:

    ``initial(self, n, rng)``
        x_0, of shape (n,) or (n, d). `rng` is a `numpy.random.Generator`.
    ``transition(self, x, t, rng)``
        x_{t+1}, of the shape of `x`. Or ``step`` with `max_dt`, as in a `Model`.
    ``log_likelihood(self, x, y, t)``
        log p(y_t | x_t), of shape (n,). `y` is a float for one channel, and otherwise a vector with NaN
        where a channel is missing. It is not called when all of `y` is missing.
    ``observe(self, x, t, rng)``
        Optional, to simulate records: y_t for each particle, of shape (n,) or (n, channels).

    The methods may ask by name for ``time``, ``dt``, ``u``, ``x_previous`` and ``y_previous``, and the class
    may set `state_names`, `accumulators` and `observe_initial`, all as in a `Model`.

    Parameters
    ----------
    *values, **named
        Values for the annotated class attributes, which are the model's parameters.

    Examples
    --------
    >>> import pfcore
    >>> class Walk(pfcore.ArrayModel):
    ...     sd: float = 0.5
    ...     def initial(self, n, rng):
    ...         return rng.normal(size=n)
    ...     def transition(self, x, t, rng):
    ...         return x + rng.normal(0, self.sd, size=len(x))
    ...     def log_likelihood(self, x, y, t):
    ...         return -0.5 * (y - x) ** 2 - 0.9189385
    >>> pfcore.run_filter(Walk(), [0.3, 0.1], n_particles=100).estimate.shape
    (1, 2, 1)
    """
