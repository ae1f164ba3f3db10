"""Code without a graph is known by the names that it uses, so those must outlast a move between modules."""

import pfcore
from pfcore.backends.digests import code_digest
from pfcore.distributions import Gamma
from pfcore.math import interpolate


def test_public_names_keep_their_released_digest():
    names = [pfcore.ArrayModel, pfcore.models.GrowthLaplace, Gamma, interpolate]
    assert code_digest(names).former == "5a8c04d57c870a4e777e5f459ab5fb0fc96fcfaea5bd8156778a3dac03e046b7"
