"""What theory predicts of a filter. Its algorithm says so, the stores keep it, and the analysis reads it."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple


class Theory(NamedTuple):
    """The defaults claim nothing, so a filter gets a prediction only by naming it."""

    #: The reference's variable that `estimate` estimates: "expectation" or "smoothed_sum".
    target: str = "expectation"
    #: False if N changes nothing, as in an extended Kalman filter.
    uses_particles: bool = True
    #: An approximation that particle filters are held against: its error is shown as a level.
    baseline: bool = False
    #: Its error falls faster than N^(-1/2), at a rate that theory does not give.
    faster: bool = False
    #: Its importance weights are those of the "bootstrap", "guided" or "auxiliary" filter of the model.
    weights: str | None = None
    #: The central limit variances of `weights`, of the estimate and of the likelihood, are this filter's.
    has_predicted_variance: bool = False
    likelihood: Literal["unbiased", "biased", "unknown", "none"] = "unknown"
    #: What may leave an error that no N removes, each as a noun phrase, with its remedy.
    biases: tuple[tuple[str, str], ...] = ()
    #: What leaves a bias that falls with N, but more slowly than the noise; empty if nothing.
    slow_bias: str = ""
    #: Conditions H0 to H2 of Hu, Schön and Ljung are about this filter.
    has_conditions: bool = False
    #: Its theorem bounds the largest error over time, so that is the rate to show.
    bounds_supremum: bool = False
    #: The components that have a Kalman filter in place of particles, and those that could have one.
    marginalised: tuple[str, ...] = ()
    marginalisable: tuple[str, ...] = ()

    @property
    def keeps_its_rate(self) -> bool:
        """Whether a mean square error that has been seen to fall as 1/N goes on so for ever."""
        return bool(self.weights or self.marginalised) and not (self.faster or self.biases or self.slow_bias)

    def as_json(self) -> dict[str, Any]:
        names = {name: list(getattr(self, name)) for name in ("marginalised", "marginalisable")}
        return self._asdict() | names | {"biases": [list(bias) for bias in self.biases]}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Theory":
        known = {name: value for name, value in fields.items() if name in cls._fields}
        known["biases"] = tuple(map(tuple, known.get("biases", ())))
        known |= {name: tuple(known.get(name, ())) for name in ("marginalised", "marginalisable")}
        return cls(**known)


# The options at which the central limit variances hold; `...` stands for any value. This lists what is known
# to be harmless, so a new option predicts nothing until it is entered here.
_KEEP_VARIANCE: dict[str, Any] = {
    **dict.fromkeys(("algorithm", "backend", "threads", "parameters", "proposal", "variance"), ...),
    **dict.fromkeys(("threshold", "threshold_on", "max_redraws"), ...),  # while H0 holds
    **{"resampling": "multinomial", "estimate": "weighted"},
}


def belief_biases(wrong_parameters: Sequence[str]) -> tuple[tuple[str, str], ...]:
    cause = f"its belief about {', '.join(wrong_parameters)}"
    return ((cause, "give it the model's parameters"),) if wrong_parameters else ()


def particle_theory(
    options: Mapping[str, Any],
    wrong_parameters: Sequence[str],
    continuous: bool = False,
    unbiased_resampling: bool = True,
) -> Theory:
    """The theory of the papers' filters, from their options. Stores of the first release hold no more."""
    biases = list(belief_biases(wrong_parameters))
    if continuous:
        if isinstance(options.get("alpha"), int | float) and options["alpha"] > 0:
            biases.append(("the fixed alpha", "let alpha fall with n, as in 1/sqrt(n)"))
        biases.append(("the time step's bias", "take more steps"))
        return Theory(likelihood="biased", biases=tuple(biases), bounds_supremum=True)
    if isinstance(options.get("smoother"), Mapping):
        biases.append(("the smoother's fixed lag", "use a longer lag"))
    # An option is off when it is None or 0, but an ESS threshold of 0 means no resampling at all.
    on = {name: value for name, value in options.items() if value or (name == "ess_threshold" and value == 0)}
    is_biased = (
        bool(wrong_parameters)
        or any(name in on for name in ("threshold", "jitter"))
        or on.get("resampling") == "deterministic"
        or not unbiased_resampling
    )
    return Theory(
        target="smoothed_sum" if "smoother" in on else "expectation",
        weights=None if wrong_parameters else on.get("proposal", "bootstrap"),
        has_predicted_variance=not wrong_parameters
        and all(_KEEP_VARIANCE.get(name) in (..., value) for name, value in on.items()),
        likelihood="biased" if is_biased else "unbiased",
        biases=tuple(biases),
        slow_bias="jitter" if "jitter" in on and not biases else "",
        has_conditions=True,
    )
