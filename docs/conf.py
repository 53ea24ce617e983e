"""The site, for Sphinx. It needs no network, and opens from file:// too."""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import fevms

ROOT = Path(__file__).parents[1]

project, release = "fevms", fevms.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
]
exclude_patterns = ["**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 4
smartquotes = False  # a quoted name is typed with straight quotes

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 900
nb_merge_streams = True

default_role = "code"
autodoc_default_options = {
    "members": True,
    "imported-members": True,
    "special-members": "__call__, __iter__",
}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fevms {release}"
html_static_path = ["site"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False


def write_mathml(translator, node):
    """Write MathML, which browsers set without a script or a font."""
    block = isinstance(node, nodes.math_block)
    # Primes are raised already, and as superscripts they would all but vanish.
    mathml = convert(
        node.astext().replace("'", "′"), display="block" if block else "inline"
    )
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise ValueError(f"unknown command {unknown[0]} in {node.astext()}")
    translator.body.append(
        f'<div class="formula">{mathml}</div>' if block else mathml
    )
    raise nodes.SkipNode


def include_from_root(app, page, source):
    """Include a file from the repository's top, and adjust its links."""

    def moved(link):
        return link[1] + (
            link[2].removeprefix("docs/")
            if link[2].startswith("docs/")
            else f"../{link[2]}"
        )

    def contents(include):
        text = (ROOT / include[1]).read_text(encoding="utf-8")
        app.env.note_dependency(ROOT / include[1])
        return re.sub(r'(\]\(|src=")(?![a-z]+:|#)([^)"]+)', moved, text)

    source[0] = re.sub(r"<!-- include (\S+) -->", contents, source[0])
    source[0] = (
        source[0]
        .replace("](../README.md", "](index.md")
        .replace("](../CONTRIBUTING.md", "](contributing.md")
    )


def keep_symbols(app, what, name, member, options, lines):
    """In a docstring, stars and bars are mathematics and not markup."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = ">>>" in line or (in_example and bool(line.strip()))
        if not in_example:
            lines[number] = re.sub(
                r"(`[^`]*`)|[*|]",
                lambda match: match[1] or f"\\{match[0]}",
                line,
            )


def setup(app):
    app.add_html_math_renderer(
        "mathml", (write_mathml, None), (write_mathml, None)
    )
    app.connect("source-read", include_from_root)
    app.connect("autodoc-process-docstring", keep_symbols, priority=100)
