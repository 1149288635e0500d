"""Every public name is documented in full, with an example that runs."""

import ast
import doctest
import inspect
import re
import runpy
import sys

import numpy as np
import pytest
from scripts import ROOT

import femnbvp
from femnbvp import forms

interface = runpy.run_path(str(ROOT / "docs" / "_site" / "interface.py"))
EXPORTED, RETURNED = interface["exported"](), interface["returned"]()
PUBLIC = {**EXPORTED, **RETURNED, **interface["of_forms"]()}
PUBLIC |= {
    f"{owner}.{name}": member
    for owner, item in PUBLIC.items()
    for name, member in interface["members"](item).items()
}
SOURCES = sorted((ROOT / "femnbvp").rglob("*.py"))
MOST_MODULES = 18  # in one folder
DOCTESTS = {
    test.name.removeprefix("femnbvp."): test
    for module in interface["modules"]()
    for test in doctest.DocTestFinder().find(module)
    if test.examples
}


def described(docstring):
    """The names in the section Parameters that have a description."""
    _, *parts = re.split(r"^(\S.*)\n-{3,}\n", docstring, flags=re.M)
    section = dict(zip(parts[::2], parts[1::2], strict=True)).get("Parameters", "")
    entries = re.findall(r"^(\S[^:\n]*)(?::.*)?\n +\S", section, re.M)
    return {name for entry in entries for name in re.findall(r"\w+", entry)}


def faults(item, called=True):
    """What the documentation of a function or class lacks. `called`: users call or construct it."""
    docstring = inspect.cleandoc(item.__doc__ or "")
    if not docstring:
        return ["no docstring"]
    if inspect.isclass(item) and issubclass(item, BaseException):
        return []
    examples = doctest.DocTestParser().get_examples(docstring)
    found = [] if any(doctest.SKIP not in e.options for e in examples) else ["no example that runs"]
    if called:
        signature = inspect.signature(item)
        names = [name for name in signature.parameters if name not in ("self", "cls")]
        found += [f"{name} is not described" for name in names if name not in described(docstring)]
        found += [f"{name} is no parameter" for name in sorted(described(docstring) - set(names))]
        # NumPy's own aliases, such as ArrayLike, spell out an Any in their brackets.
        annotations = [p.annotation for p in signature.parameters.values()]
        for annotation in [*annotations, signature.return_annotation]:
            if re.search(r"(^|\| )(typing\.)?Any\b", str(annotation)):
                found.append("Any in the signature")
    return found


def test_faults_are_found():
    def function(a: int, b, c: "Any | None"):  # noqa: F821
        """Summary.

        Parameters
        ----------
        a, d : int
            Described.
        b : int

        Returns
        -------
        c : int
            Not the parameter.
        """

    assert faults(function) == [
        "no example that runs",
        "b is not described",
        "c is not described",
        "d is no parameter",
        "Any in the signature",
    ]
    assert {"solve", "Solution.write", "Solution.__call__"} <= set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    assert faults(PUBLIC[name], called=interface["is_called"](name)) == []


@pytest.mark.parametrize("name", DOCTESTS)
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example, report = DOCTESTS[name], []
    example.globs = {**EXPORTED, "femnbvp": femnbvp, "np": np, "__name__": "__main__"}
    if name.startswith("forms."):
        example.globs |= {name: getattr(forms, name) for name in forms.__all__}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, _ = runner.run(example, out=report.append)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
    assert not failed, "".join(report)


def test_no_folder_is_crowded():
    for folder in {path.parent for path in SOURCES}:
        assert len(list(folder.glob("*.py"))) <= MOST_MODULES, folder


def test_the_package_does_not_import_unittest():
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not re.search(r"\bunittest\b", ast.unparse(node)), path
