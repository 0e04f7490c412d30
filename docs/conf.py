"""Sphinx settings. Build the manual with `python -m sphinx -W docs docs/_build`."""

import sklrom

project = "sklrom"
release = sklrom.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "literal"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme = "furo"
html_show_copyright = False


def quote_types(app, what, name, obj, options, lines):
    """Show the type of an argument as it is written, since `*grid` and `n_latent_` are markup."""
    for index, line in enumerate(lines):
        names, separator, kind = line.partition(" : ")
        if separator and line == line.lstrip() and "`" not in kind:
            lines[index] = f"{names} : ``{kind}``"


def setup(app):
    app.connect("autodoc-process-docstring", quote_types, priority=400)
