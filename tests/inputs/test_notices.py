"""Warnings in a command."""

import subprocess
import sys

COMMAND = """
import subprocess, sys
from pfcore.errors import show_warnings_plainly, warn, warning_about
show_warnings_plainly()
with warning_about("y.csv"):
    warn("look")
    warn("look")
if sys.argv[1:]:
    subprocess.run([sys.executable, sys.argv[0]], check=True)
"""


def test_a_command_and_its_processes_show_a_warning_once(desk):
    script = desk.write("command.py", COMMAND)
    done = subprocess.run([sys.executable, script, "parent"], capture_output=True, text=True, check=True)
    assert done.stderr == "Warning: y.csv: look\n"
