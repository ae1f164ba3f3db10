"""Study files as people save and type them."""

import pytest

from pfcore import PfcoreError
from pfcore.inputs.yaml_file import read_yaml

TEXT = "# Größe\nname: Zürich\nfilters:\n  a: {threshold: 1e-4}\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(desk, encoding, line_end):
    path = desk.write("a.yaml", TEXT.replace("\n", line_end).encode(encoding))
    assert read_yaml(path) == {"name": "Zürich", "filters": {"a": {"threshold": 0.0001}}}


def test_an_unnamed_code_page_is_harmless_in_a_comment_and_refused_in_a_value(desk):
    assert read_yaml(desk.write("a.yaml", "# Расход\nseed: 1".encode("cp1251"))) == {"seed": 1}
    with pytest.raises(PfcoreError, match=r"line 2: .* save the file as UTF-8"):
        read_yaml(desk.write("a.yaml", "seed: 1\nname: Расход".encode("cp1251")))


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("1e-4", 0.0001),
        ("1E3", 1000.0),
        ("−.5", -0.5),
        ("010", 10),
        ("1_000", 1000),
        ("no", "no"),
        ("01:00:00", "01:00:00"),
        ("2024-01-01", "2024-01-01"),
        ("'1e-4'", "1e-4"),
        ("False", False),
        ("", None),
    ],
)
def test_scalars(desk, typed, value):
    found = read_yaml(desk.write("a.yaml", f"key: {typed}"))["key"]
    assert (found, type(found)) == (value, type(value))


def test_anchors_and_merges(desk):
    path = desk.write("a.yaml", "a: &base {p: 1, q: 2}\nb: {<<: *base, q: 3}\n")
    assert read_yaml(path)["b"] == {"p": 1, "q": 3}


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))
FAULTS = {
    "line 3: seed is given twice (first on line 1)": "seed: 1\nname: a\nseed: 2",
    "line 2: is not valid YAML; indent with spaces": "records:\n\tsteps: 5",
    'as in ["x[0]", "x[1]"]': "functionals: [x[0], x[1]]",
    "write a path with /": 'files: ["C:\\data\\x.csv"]',
    "write 1,024 without the comma": "particles: [16, 1,024]",
    "typographic quotes": "name: “a”",
    "line 2: a second document": "a: 1\n---\nb: 2",
    "is not supported": "a: !!python/tuple [1]",
    "line 2: holds a control character": "a: 1\nb: \x07",
    "nested more than": "a: " + "[" * 100 + "]" * 100,
    "aliases expand": LAUGHS,
    "limit of 1 MB": "#" * (10**6 + 1),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(desk, message):
    with pytest.raises(PfcoreError) as caught:
        read_yaml(desk.write("a.yaml", FAULTS[message]))
    assert message in str(caught.value)


def test_a_file_of_exactly_the_limit_is_read(desk):
    assert read_yaml(desk.write("a.yaml", "a: 1\n".ljust(10**6, "#"))) == {"a": 1}


@pytest.mark.parametrize("opening", ["[", "{a: ", "- ", "[\n"])
def test_any_depth_of_nesting_is_refused_with_the_limit(desk, opening):
    with pytest.raises(PfcoreError, match="more than 32 levels"):
        read_yaml(desk.write("a.yaml", opening * 30_000))
