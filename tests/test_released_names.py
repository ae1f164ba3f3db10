"""What a program written against the first release may import."""

from importlib import import_module

import pytest

from pfcore.moved import MOVED

RELEASED = {
    "pfcore": "Diffusion Model PfcoreError exact_filter open_results resample run_filter run_study simulate",
    "pfcore.models": "BearingsOnly Benes Diffusion Growth GrowthLaplace GrowthUniform HiddenMarkov "
    "Matrix Model LinearGaussian NonNegative OrnsteinUhlenbeck Positive StochasticVolatility Vector",
    "pfcore.distributions": "Binomial Categorical Dirac Distribution Gamma Independent Laplace LogNormal "
    "MultivariateNormal Noise Normal Poisson Requirement StudentT Uniform",
    "pfcore.math": "atan atan2 cos e erf exp floor inf isnan lgamma log log1p maximum minimum nan pi sin "
    "sqrt tan tanh where",
    "pfcore.analysis": "check_conditions compare_filters convergence_rates count_interventions error_moments "
    "join_summaries particles_needed predicted_constants summarise",
}


@pytest.mark.parametrize("package", RELEASED)
def test_public_names_stay(package):
    module = import_module(package)
    assert set(RELEASED[package].split()) <= {name for name in module.__all__ if hasattr(module, name)}


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_keeps_its_old_path(old):
    assert import_module(old) is import_module(MOVED[old])
