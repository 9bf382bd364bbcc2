"""Build the site with ``python -m sphinx -W docs build/site``.

Pages come in the order of the README's links to them, examples from their folder, and
the reference from each module's ``__all__``. Nothing is fetched: equations become
MathML, which browsers typeset by themselves.
"""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging
from sphinx_gallery.sorting import ExplicitOrder

import skdecompound

DOCS = Path(__file__).parent
FIRST_EXAMPLES = (
    "horse_kicks",
    "paper_figures",
    "grid_search",
    "exposure",
    "levy_process",
    "returns",
    "mutants",
    "pricing",
    "demand",
    "insurer",
)

project = "skdecompound"
release = skdecompound.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.viewcode",
    "myst_parser",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
default_role = "py:obj"
smartquotes = False  # a default such as "auto" is code

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that $5 is a price
myst_heading_anchors = 3

autosummary_ignore_module_all = False
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": "",
    "within_subsection_order": ExplicitOrder(
        [f"{name}.py" for name in FIRST_EXAMPLES] + ["*"]
    ),
    "thumbnail_size": (640, 320),
    "capture_repr": (),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "show_signature": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
    "remove_config_comments": True,
}
# The benchmarks are not in the gallery, so they may share an example's name.
suppress_warnings = ["sphinx_gallery.duplicate_filename"]

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False


def front_page():
    """Return the README, with its paths as seen from here and the site's contents."""
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    text = readme.replace("](docs/", "](").replace("](examples", "](../examples")
    text = text.replace(
        "(architecture.md#the-site-and-the-api-reference)", "(api/index.rst)"
    )
    in_table = re.findall(r"(?m)^\| \[.*?\]\((\w+)\.md\)", text)
    others = sorted({page.stem for page in DOCS.glob("*.md")} - {"index", *in_table})
    contents = "\n".join(
        ["Overview <self>", *in_table, *others, "gallery/index", "api/index"]
    )
    return f"{text}\n```{{toctree}}\n:hidden:\n\n{contents}\n```\n"


def public_names():
    """Return the names of each public module's classes and functions."""
    members = (getattr(skdecompound, name) for name in skdecompound.__all__)
    return {
        module.__name__: [
            name
            for name in module.__all__
            if not inspect.ismodule(getattr(module, name))
        ]
        for module in [skdecompound, *filter(inspect.ismodule, members)]
    }


def write_reference(app, config):
    """Write a table of each module's names, for which autosummary makes the pages."""
    lines = ["API reference", "=============", ""]
    for module, names in public_names().items():
        lines += [module, "-" * len(module), "", f".. automodule:: {module}", ""]
        lines += [".. autosummary::", "   :toctree:", "   :signatures: none", ""]
        lines += [*(f"   {name}" for name in names), ""]
    shutil.rmtree(DOCS / "api", ignore_errors=True)  # with the pages of former names
    (DOCS / "api").mkdir()
    (DOCS / "api" / "index.rst").write_text("\n".join(lines), encoding="utf-8")


def adapt_page(app, page, source):
    """Link a page's examples to the gallery, and its public names to the reference."""
    if not (DOCS / f"{page}.md").exists():
        return
    text = front_page() if page == "index" else source[0]
    text = text.replace("](../examples)", "](gallery/index.rst)")
    text = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.rst)", text)
    for module, names in public_names().items():
        name = rf"`((?:{module.rpartition('.')[2]}\.)?({'|'.join(names)}))`(?!\])"
        text = re.sub(name, rf"{{py:obj}}`\1 <{module}.\2>`", text)
    source[0] = text


def skip_foreign_members(app, what, name, member, skip, options):
    """Leave out what classes inherit from scikit-learn and Python, and bare fields."""
    module = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return True if what == "class" and not module.startswith(project) else None


def escape_attributes(app, what, name, member, options, lines):
    """Keep a name such as ``n_iter_`` in a type from being read as a link."""
    for number, line in enumerate(lines):
        entry, colon, kind = line.partition(" : ")
        lines[number] = entry + colon + re.sub(r"(?<=\w)_(?=[ ,)]|$)", r"\\_", kind)


def write_equation(translator, node):
    is_block = isinstance(node, nodes.math_block)
    # latex2mathml leaves no space between a function's name and its argument.
    latex = re.sub(r"(\\(?:log|exp|max|min|sin|cos)) ", r"\1\\, ", node.astext())
    latex = latex.replace("{aligned}", "{align*}")  # it knows only the latter
    html = convert(latex, display="block" if is_block else "inline")
    if unknown := re.findall(r"\\[A-Za-z]+|(?<=>)&(?=<)", html):  # these stay as typed
        logging.getLogger(__name__).warning(f"Cannot typeset {unknown}", location=node)
    translator.body.append(f'<div class="equation">{html}</div>' if is_block else html)
    raise nodes.SkipNode


def setup(app):
    app.connect("config-inited", write_reference)
    app.connect("source-read", adapt_page)
    # The README is no source of the site, yet it sets the contents on every page.
    app.connect("env-get-outdated", lambda app, env, *_: env.found_docs)
    app.connect("autodoc-process-docstring", escape_attributes, priority=0)
    app.connect("autodoc-skip-member", skip_foreign_members)
    app.add_html_math_renderer("mathml", (write_equation, None), (write_equation, None))
