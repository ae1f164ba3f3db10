"""Every public function and class says what it takes and returns, with an example that runs."""

import doctest
import inspect
from importlib import import_module

import pytest

from pfcore.distributions import Noise

PACKAGES = ("pfcore", "pfcore.analysis", "pfcore.distributions", "pfcore.math", "pfcore.models")
PUBLIC = {
    member: f"{package}.{name}"
    for package in reversed(PACKAGES)
    for name in import_module(package).__all__
    if inspect.isfunction(member := getattr(import_module(package), name)) or inspect.isclass(member)
}


@pytest.mark.parametrize("member", PUBLIC, ids=PUBLIC.get)
def test_a_public_name_is_documented(member, tmp_path, monkeypatch):
    text = inspect.cleandoc(member.__doc__ or "")
    # Users make neither a Noise nor an exception.
    sections = ["Examples"] + ["Parameters"] * (
        member is not Noise and not (inspect.isclass(member) and issubclass(member, Exception))
    )
    for section in sections + ["Returns"] * inspect.isfunction(member):
        assert f"{section}\n{'-' * len(section)}\n" in text
    if inspect.isfunction(member):
        assert [name for name in inspect.signature(member).parameters if name not in text] == []

    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__", member.__name__: member}
    example = doctest.DocTestParser().get_doctest(text, scope, PUBLIC[member], None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted and not outcome.failed
