"""What users can reach: the exported names, and the classes that only their results belong to."""

import functools
import importlib
import inspect
import pkgutil
import re

import femnbvp
from femnbvp import forms

SPECIAL_METHODS = ("__call__", "__getitem__")
# Exported for annotations and isinstance, but only the package constructs them.
RESULTS = ("History", "Posterior", "Solution")


def modules():
    """Every module of the package."""
    found = pkgutil.walk_packages(femnbvp.__path__, "femnbvp.")
    return [femnbvp, *(importlib.import_module(module.name) for module in found)]


def exported():
    return {name: getattr(femnbvp, name) for name in femnbvp.__all__ if name != "__version__"}


def of_forms():
    """The functions that `femnbvp.forms` defines itself. Its other names are UFL's."""
    items = {f"forms.{name}": getattr(forms, name) for name in forms.__all__}
    return {
        name: item for name, item in items.items() if inspect.isfunction(item) and _is_ours(item)
    }


def is_called(name):
    """Whether users call or construct this public name, so that its parameters are public."""
    return name not in RESULTS and name not in returned()


def members(owner):
    """The public methods and properties that a class has from this package, as functions."""
    found = {}
    for base in reversed(owner.__mro__) if inspect.isclass(owner) else ():
        for name, member in vars(base).items() if _is_ours(base) else ():
            function = _function_of(member)
            if inspect.isfunction(function) and (name[0] != "_" or name in SPECIAL_METHODS):
                found[name] = function
    return found


@functools.cache
def returned():
    """The classes that public calls return or public classes hold, but that are not exported."""
    classes = {
        name: item
        for module in modules()
        for name, item in vars(module).items()
        if inspect.isclass(item) and _is_ours(item) and not getattr(item, "_is_protocol", False)
    }
    found, waiting = exported(), list(exported().values())
    while waiting:
        for name, module in _result_types(waiting.pop()):
            item = vars(module).get(name, classes.get(name))
            if name in classes and name not in found and inspect.isclass(item) and _is_ours(item):
                found[name] = item
                waiting.append(item)
    return {name: item for name, item in found.items() if name not in femnbvp.__all__}


def _result_types(item):
    """Each word in the annotations of what `item` gives out, with the module that it stands in."""
    functions = [item] if inspect.isfunction(item) else members(item).values()
    annotations = [(f, f.__annotations__.get("return")) for f in functions]
    if inspect.isclass(item):
        attributes = inspect.get_annotations(item).items()
        annotations += [(item, kind) for name, kind in attributes if name[0] != "_"]
    return [
        (word, inspect.getmodule(source))
        for source, annotation in annotations
        for word in re.findall(r"\w+", str(annotation))
    ]


def _function_of(member):
    for attribute in ("fget", "func", "__func__"):  # property, cached_property, classmethod
        member = getattr(member, attribute, member)
    return member


def _is_ours(item):
    return getattr(item, "__module__", "").startswith("femnbvp.")
