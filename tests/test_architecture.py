"""The manual's new algorithm and new scheme, added to a copy of the package as it says."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
STUDY = """
import pfcore

filters = {name: {"algorithm": "best_of_two", "backend": name} for name in ("compiled", "numpy")}
filters["new scheme"] = {"resampling": "shuffled"}
study = {"model": "linear_gaussian", "records": {"simulate": 1, "steps": 3}, "filters": filters}
results = pfcore.run_study(study | {"particles": [2000], "replications": 4})
print(pfcore.__file__, float(results["summary"]["rms_error"].max()))
"""


@pytest.mark.slow
def test_one_file_and_one_line_add_an_algorithm_and_a_scheme(tmp_path):
    for name in ("pfcore", "workflow", "config"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "Snakefile", tmp_path)
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    for name, code in re.findall(r'```python title="(.*?)"\n(.*?)```', page, re.DOTALL):
        (tmp_path / name).write_text(code)
    for registry, line in re.findall(r"Its line in `(\w+)`:\n\n```text\n(.*\n)```", page):
        path = tmp_path / "pfcore" / re.search(rf"`{registry}` in `(.*?)`", page)[1]
        above = re.search(r"```py\n(.*?)```", page, re.DOTALL)[1] * (registry == "SCHEMES")
        code = re.sub(rf"^{registry} = .\n", rf"{above}\g<0>{line}", path.read_text(), flags=re.MULTILINE)
        path.write_text(code)
    done = subprocess.run([sys.executable, "-c", STUDY], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    file, error = done.stdout.split()[-2:]
    assert Path(file).is_relative_to(tmp_path) and 0 < float(error) < 0.1
