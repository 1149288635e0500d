"""A Sphinx extension that writes the pages which follow from the repository.

The front page is the README, the reference comes from the docstrings, and the gallery from the
demos. A new public name or demo needs no entry anywhere, and a new page only a row in the README.
"""

import ast
import inspect
import re
from pathlib import Path

import interface
from sphinx.addnodes import pending_xref
from sphinx.util.inspect import stringify_signature

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent

# The chapters of the reference, by the modules in which their names are defined.
CHAPTERS = {
    "Meshes and spaces": r"_mesh|_io|_spaces|_fem|_adapt",
    "Equations and boundary conditions": r"_equations",
    "Forms": r"forms",
    "Values": r"_coefficients|_time|_base\.parameters",
    "Conditions in time": r"_conditions",
    "Solving": r"_solve|_methods|_linalg",
    "Results": r"_results",
    "Unknown values": r"_inverse|_base\.unknown",
    "Errors and warnings": r"",
}
# The parts of the manual, by their folders. The pages of the project lie in docs/ itself.
PARTS = {
    "Tutorial": "tutorial",
    "Tasks": "tasks",
    "Background": "background",
    "Reference": "reference",
    "Project": ".",
}
GENERATED = {"Tutorial": ["gallery/index"], "Reference": ["reference/api"]}
GALLERIES = {"Examples": "demos", "The paper's experiments": "demos/paper"}


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", adapt_page)
    app.connect("doctree-read", match_words_exactly)
    app.connect("autodoc-process-signature", constructor_signature)
    app.connect("autodoc-process-docstring", keep_summary_whole, priority=400)  # before Napoleon
    app.connect("env-get-outdated", lambda *_: ["index"])  # as the README may have changed
    return {"parallel_read_safe": True}


def write_pages(app):
    # The Markdown pages in docs/reference/ are written by hand, and must stay.
    generated = [("reference", "*.rst", reference()), ("gallery", "*.md", gallery())]
    for folder, pattern, pages in generated:
        (DOCS / folder).mkdir(exist_ok=True)
        for path in (DOCS / folder).glob(pattern):
            if path.name not in pages:
                path.unlink()
        for name, text in pages.items():
            (DOCS / folder / name).write_text(text, encoding="utf-8")


def adapt_page(app, name, source):
    """Put the README in front, and let links to demos lead to the gallery."""
    if name == "index":
        source[0] = front_page()
    source[0] = re.sub(r"\]\((?:\.\./)+README\.md", "](/index.md", source[0])
    demo = r"\]\((?:\.\./)+demos/(?:paper/)?([^\W_]\w*)\.py\)"
    source[0] = re.sub(demo, r"](/gallery/\1.md)", source[0])


def match_words_exactly(app, doctree):
    """Types are given in words, and "values" among them does not mean `Function.values`."""
    for link in doctree.findall(pending_xref):
        if link.get("refdomain") == "py" and link["reftarget"].islower():
            link.attributes.pop("refspecific", None)


def constructor_signature(app, what, name, item, options, signature, returns):
    """The arguments of `__init__`, where Sphinx would show those of an inherited `__new__`."""
    if what == "class" and signature == "(*args, **kwargs)":
        return stringify_signature(inspect.signature(item), show_annotation=False), None
    return None


def keep_summary_whole(app, what, name, item, options, lines):
    """Napoleon takes what stands before a colon in a property's summary for its type."""
    if what == "property" and lines and ": " in lines[0]:
        lines[0] = f": {lines[0]}"


def front_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    text = re.sub(r"\]\((?![a-z]+:|#)", "](../", readme).replace("](../docs/", "](")
    # The last link to a page is that in the README's table of pages, which gives their order.
    position = {link[1]: link.start() for link in re.finditer(r"\]\(([\w/-]+)\.md", text)}
    for part, folder in PARTS.items():
        paths = sorted((DOCS / folder).glob("*.md"))
        pages = [path.relative_to(DOCS).with_suffix("").as_posix() for path in paths]
        pages = [page for page in pages if page != "index"]
        pages.sort(key=lambda page: position.get(page, len(text)))
        text += toctree(pages + GENERATED.get(part, []), caption=part)
    return text


def toctree(pages, caption=""):
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return f"\n```{{toctree}}\n{options}\n" + "\n".join(pages) + "\n```\n"


def reference():
    """The text of each page of the reference, by its file name."""
    chapters = {title: {} for title in CHAPTERS}
    for name, item in (interface.exported() | interface.of_forms()).items():
        layer = item.__module__.removeprefix("femnbvp.")
        title = next(title for title, start in CHAPTERS.items() if re.match(start, layer))
        chapters[title][f"femnbvp.{name}"] = item
    chapters["Returned, but not exported"] = {
        f"{item.__module__}.{name}": item for name, item in interface.returned().items()
    }
    pages, index = {}, "API reference\n=============\n\n.. module:: femnbvp\n"
    for title, items in chapters.items():
        # Names may differ only in case, which some file systems ignore.
        files = {
            path: item.__name__ + "-class" * inspect.isclass(item) for path, item in items.items()
        }
        pages |= {f"{files[path]}.rst": entry(path, item) for path, item in items.items()}
        if items:
            index += f"\n{title}\n{'-' * len(title)}\n\n.. autosummary::\n   :nosignatures:\n\n"
            index += "".join(f"   ~{path.removeprefix('femnbvp.')}\n" for path in items)
            index += "\n.. toctree::\n   :hidden:\n\n"
            index += "".join(f"   {file}\n" for file in files.values())
    return {**pages, "api.rst": index}


def entry(path, item):
    name = item.__name__
    module = "femnbvp.forms" if path.startswith("femnbvp.forms.") else "femnbvp"
    text = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {module}\n\n"
    if not inspect.isclass(item):
        return text + f".. autofunction:: {name}\n"
    if issubclass(item, BaseException):
        return text + f".. autoexception:: {name}\n   :show-inheritance:\n"
    target = path.removeprefix("femnbvp.") if name in interface.exported() else path
    text += f".. autoclass:: {target}{'' if interface.is_called(name) else '()'}\n"
    if members := interface.members(item):
        text += f"   :members: {', '.join(members)}\n"
    return text


def gallery():
    """The text of each page of the gallery, by its file name."""
    pages, index = {}, "# Gallery\n\nEach demo checks itself against an exact or published value.\n"
    for title, folder in GALLERIES.items():
        index += f"\n## {title}\n\n::::gallery\n"
        for demo in sorted((ROOT / folder).glob("[!_]*.py")):
            docstring = ast.get_docstring(ast.parse(demo.read_text(encoding="utf-8")))
            summary = " ".join(docstring.partition("\n\n")[0].split())
            image = DOCS / "images" / f"{demo.stem}.png"
            picture = f"![{demo.stem}](../images/{image.name})" if image.exists() else ""
            index += f":::card\n{picture}\n\n[{demo.name}]({demo.stem}.md)\\\n{summary}\n:::\n"
            pages[f"{demo.stem}.md"] = (
                f"# {demo.name}\n\n{docstring}\n\n{picture}\n\n"
                f"In a clone, it is `{folder}/{demo.name}`:\n\n"
                f"```{{literalinclude}} ../../{folder}/{demo.name}\n:language: python\n```\n"
            )
        index += "::::\n"
    return {**pages, "index.md": index + toctree(name.removesuffix(".md") for name in pages)}
