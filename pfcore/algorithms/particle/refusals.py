"""Options of the particle filter that do not fit the model, or one another."""

from pfcore.algorithms.particle.options import CONTINUOUS_ONLY, FilterOptions
from pfcore.backends.loading import LoadedModel
from pfcore.errors import ModelError, PfcoreError

# An option, or an option's value, and for each option that it cannot be combined with, the reason.
_NO_THEORY = {
    "variance": {
        "resampling": "the estimate from the family tree holds for multinomial resampling only",
        "mixing": "the estimate from the family tree has no theory when parents are swapped",
        "jitter": "the estimate from the family tree does not see the bias of jitter",
        "smoother": "it estimates the variance of a filter mean, and not of a smoothed sum",
        "estimate": "it estimates the variance of the weighted estimate, before resampling adds its own",
    },
    "smoother": {"estimate": "a smoothed sum is estimated from the weighted particles"},
    "smoother: paris": {
        "move": "a backward draw starts at the particle's own parent, which a move has replaced",
        "jitter": "jitter changes the transition, whose density the backward draws use",
    },
    "jitter": {"move": "a move keeps the model's own law, which jitter has left"},
}


def refuse_misfits(options: FilterOptions, model: LoadedModel, steps: int) -> None:
    changed = options.changed()
    for name in CONTINUOUS_ONLY:
        if name in changed:
            raise PfcoreError(f"{name}: applies in continuous time only, and {model.name} is no Diffusion")
    if isinstance(options.threshold, list) and len(options.threshold) != steps:
        raise PfcoreError(
            f"threshold: lists {len(options.threshold)} values, and the record has {steps} steps; "
            "give one for each step, or a single number"
        )
    for name, value in changed.items():
        for other, reason in (_NO_THEORY.get(name, {}) | _NO_THEORY.get(f"{name}: {value}", {})).items():
            if other in changed:
                raise PfcoreError(f"{name}: cannot be combined with {other}: {changed[other]}; {reason}")
    _refuse_what_the_model_lacks(options, model)


def _refuse_what_the_model_lacks(options: FilterOptions, model: LoadedModel) -> None:
    needed = {"guided": "proposal", "auxiliary": "lookahead"}.get(options.proposal)
    if needed and not model.provides(needed):
        raise ModelError(f'proposal: "{options.proposal}" needs {model.wanting(needed)}')
    if needed and model.provides("proposal") and not model.provides("transition_density"):
        raise PfcoreError(
            f'proposal: "{options.proposal}" weights by transition over proposal, '
            f"so it needs {model.wanting('transition_density')}"
        )
    if options.smoother == "paris" and not model.provides("transition_density"):
        raise PfcoreError(
            f"smoother: paris draws backwards, so it needs {model.wanting('transition_density')}; "
            "path and a fixed lag need none"
        )
    if options.jitter and model.provides("discrete_state"):
        raise PfcoreError(f"jitter: adds Gaussian noise, and the state of {model.name} holds whole numbers")
