"""Small studies in a temporary folder."""

import pytest
import yaml

from pfcore import PfcoreError
from pfcore.study.loading import load_study

SMALL = {"model": "growth", "records": {"simulate": 1, "steps": 5}, "particles": [8, 32], "replications": 3}

WALK = """\
import pfcore
from pfcore.distributions import Normal


class Walk(pfcore.Model):
    noise: float = 1.0

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(x, 2.0)

    def observation(self, x, t):
        return Normal(x, self.noise)
"""


class Desk:
    """A folder with a study file, my.yaml."""

    walk = WALK

    def __init__(self, folder):
        self.folder = folder
        self.path = folder / "my.yaml"

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def text(self, lines="", **keys):
        """The small study, with `keys` changed and `lines` as typed in place of the keys that they give."""
        values = {key: value for key, value in (SMALL | keys).items() if f"\n{key}:" not in f"\n{lines}"}
        return (yaml.safe_dump(values, sort_keys=False) if values else "") + lines + "\n"

    def load(self, lines="", **keys):
        return load_study(self.write("my.yaml", self.text(lines, **keys)))

    def mapping(self, **keys):
        return load_study(SMALL | keys)

    def refusal(self, lines="", **keys):
        """What the study is refused with, after the name of its file."""
        with pytest.raises(PfcoreError) as caught:
            self.load(lines, **keys)
        assert str(caught.value).startswith(f"{self.path}: ")
        return str(caught.value).replace(f"{self.path}: ", "")


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)
