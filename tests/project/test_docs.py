"""The code in the README and the docs runs, and the links lead somewhere."""

import ast
import re
import shutil
from urllib.parse import unquote, urlsplit

import pytest
from scripts import ROOT, run_script

GENERATED = ("gallery", "build")
MANUAL = [
    page
    for page in sorted((ROOT / "docs").rglob("*.md"))
    if page.relative_to(ROOT / "docs").parts[0] not in GENERATED
]
PAGES = [ROOT / "README.md", *MANUAL]
FENCED = re.compile(r"^(?P<indent> *)```(?P<language>\w*).*\n(?P<body>(?s:.*?))^ *```", re.M)
LINK = re.compile(r"""(?:\]\(<?|^\[[^]^]+\]: +|\b(?:src|href)=["'])([^\s)>"']+)""", re.M)


def code_of(text):
    """The Python blocks as one script, each line where it stands on the page, for tracebacks."""
    lines = [""] * (text.count("\n") + 1)
    for block in FENCED.finditer(text):
        if block["language"] in ("python", "py"):
            first = text.count("\n", 0, block.start("body"))
            for number, line in enumerate(block["body"].splitlines(), first):
                lines[number] = line.removeprefix(block["indent"])
    return "\n".join(lines)


def links_of(text):
    prose = re.sub(r"`[^`\n]*`|\$\$[^$]*\$\$", "", FENCED.sub("", text))
    return [urlsplit(target) for target in LINK.findall(prose)]


def anchors_of(text):
    headings = re.findall(r"^#+ +(.*)", FENCED.sub("", text), re.M)
    return {re.sub(r"[^\w\- ]", "", title.strip().lower()).replace(" ", "-") for title in headings}


def read(page):
    return page.read_text(encoding="utf-8")


def test_blocks_links_and_anchors_are_found():
    text = (
        "# A `b`, c\n```sh\n# [n](o)\n```\n- ![i](a.png) `f[0](x)`\n  ```python\n  x = 1\n  ```\n"
    )
    assert code_of(text) == "\n" * 6 + "x = 1\n\n"
    assert [link.path for link in links_of(text)] == ["a.png"]
    assert anchors_of(text) == {"a-b-c"}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(read(page)).strip()], ids=lambda path: path.name
)
def test_the_code_of_a_page_runs_and_checks_a_number(page, tmp_path):
    code = code_of(read(page))
    tree = ast.parse(code, page.name)
    assert any(isinstance(node, ast.Assert) for node in ast.walk(tree)), "It asserts nothing."

    script = tmp_path / f"{page.name}.py"
    script.write_text(code, encoding="utf-8")
    run_script([script], shutil.copytree(ROOT / "demos" / "meshes", tmp_path / "work"))


def test_the_table_in_the_readme_lists_every_page():
    table = read(ROOT / "README.md").partition("## Manual")[2]
    listed = {ROOT / link.path for link in links_of(table) if link.path.startswith("docs/")}
    assert listed == set(MANUAL) - {ROOT / "docs" / "index.md"}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_relative_links_and_images_resolve(page):
    for link in links_of(read(page)):
        if link.scheme or link.netloc:
            continue
        target = (page.parent / unquote(link.path)).resolve() if link.path else page
        assert target.exists() and target.is_relative_to(ROOT), link.geturl()
        if link.fragment and target.suffix == ".md":
            assert unquote(link.fragment) in anchors_of(read(target)), link.geturl()
