"""Where the Snakefile and the example studies are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]

# A wheel carries them inside the package; a checkout has them beside it.
BUNDLE = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
SNAKEFILE = BUNDLE / "Snakefile"


def examples() -> dict[str, Path]:
    """The shipped study files, by name."""
    return {path.stem: path for path in sorted((BUNDLE / "config" / "studies").glob("*.yaml"))}


def gallery() -> dict[str, Path]:
    """The folder of each gallery model, by name."""
    return {
        path.parent.name: path.parent for path in sorted((BUNDLE / "config" / "gallery").glob("*/study.yaml"))
    }
