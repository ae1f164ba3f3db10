"""Places along the Hilbert curve, for arrays of uint32 and registers of 32 bits alike."""

from collections.abc import Sequence

from pfcore.compiler.sqmc.scrambling import Word

KEY_BITS = 30
"""Of the key that particles are sorted by. The components share them equally."""


def coarse_sort(n_particles: int, n_axes: int) -> tuple[int, int]:
    """The leading bits that particles are sorted by, and how many may share them before all bits are used.

    The cells that they give hold about one particle each, or on a line, where neighbours are closer, four.
    """
    spared = 2 if n_axes == 1 else 0
    return max(4, (n_particles - 1).bit_length() - spared), 32 << spared


def hilbert_key(cell: Sequence[Word]) -> Word:
    """Skilling's method (2004). The cell has a coordinate of KEY_BITS // len(cell) bits on each axis."""
    axes, bits = list(cell), KEY_BITS // len(cell)
    if len(axes) == 1:
        return axes[0]
    # From the coarsest level down, reflect or swap the finer digits into the frame of the sub-cube.
    for level in range(bits - 1, 0, -1):
        finer = (1 << level) - 1
        for k in range(len(axes)):
            reflected = (0 - ((axes[k] >> level) & 1)) & finer
            if k:
                swapped = (axes[0] ^ axes[k]) & (reflected ^ finer)
                axes[0], axes[k] = axes[0] ^ swapped, axes[k] ^ swapped
            axes[0] = axes[0] ^ reflected
    # The digits, level by level, are the Gray code of the place.
    key = axes[0] & 0
    for level in range(bits):
        for k, axis in enumerate(axes):
            key = key | ((axis & (1 << level)) << (KEY_BITS - 1 - k - (bits - 1 - level) * len(axes) - level))
    for shift in (1, 2, 4, 8, 16):
        key = key ^ (key >> shift)
    return key
