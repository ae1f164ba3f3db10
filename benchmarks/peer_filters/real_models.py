"""The gallery's epidemic, terrain navigation and Lorenz-63."""

import runpy
from pathlib import Path

_epidemic, _terrain, _lorenz = (
    runpy.run_path(str(Path(__file__).parents[2] / "config" / "gallery" / name / "model.py"))
    for name in ("epidemic", "terrain", "lorenz")
)
Epidemic, Terrain, Lorenz = _epidemic["Epidemic"], _terrain["Terrain"], _lorenz["Lorenz"]
HEIGHTS = _terrain["HEIGHTS"]
EPIDEMIC_CONSTANTS = {"population": 38000, "recovery": 2.0, "dispersion": 10.0}
"""They are written in the model's methods, and the peers take them as parameters."""
