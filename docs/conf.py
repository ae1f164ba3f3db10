"""The documentation site: `make docs`."""

import re

from pygments.lexers.python import PythonLexer
from pygments.lexers.special import TextLexer

import pfcore

project, author, release = "pfcore", "the pfcore developers", pfcore.__version__
copyright = f"2026, {author}"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "pfcore"
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_rtype = False

# The tutorial is kept without its output, and runs on a real kernel in every build.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True

_TITLED = re.compile(r'^```(\w+) title="(.+)"$', re.MULTILINE)


def _with_captions(app, *place_and_text):
    """A page marks a block that stands for a file with title="name". Show that name above it."""
    text = place_and_text[-1]
    text[0] = _TITLED.sub(r"```{code-block} \1\n:caption: '`\2`'\n", text[0])


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.add_lexer("snakemake", PythonLexer)
    app.connect("source-read", _with_captions)
