"""List the benchmarks, or run one. Give the commands in the root of a clone.

    python -m benchmarks                     lists them
    python -m benchmarks NAME [ARGUMENTS]    runs one
    python -m benchmarks NAME --help         shows its arguments

Each file in surveys/ or speed/ is a benchmark, unless its name starts with an underscore.
"""

import ast
import runpy
import sys
from pathlib import Path

FOLDERS = ("surveys", "speed")
HERE = Path(__file__).parent


def benchmarks_in(folder):
    """The file of each benchmark in the folder, by the benchmark's name."""
    paths = sorted((HERE / folder).glob("[!_]*.py"))
    return {f"{folder}/{path.stem}": path for path in paths}


def summary(path):
    """The first line of a file's docstring. The file is only parsed, since imports are slow."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    return ast.get_docstring(tree).splitlines()[0]


def print_list():
    print(__doc__)
    for folder in FOLDERS:
        print(summary(HERE / folder / "__init__.py"))
        for name, path in benchmarks_in(folder).items():
            print(f"  {name:<22}{summary(path)}")
        print()


def main(arguments):
    if not arguments or arguments[0] in ("-h", "--help"):
        print_list()
        return
    name = arguments[0]
    names = [known for folder in FOLDERS for known in benchmarks_in(folder)]
    if name not in names:
        sys.exit(f"There is no benchmark {name!r}. Choose one of: {', '.join(names)}.")
    sys.argv = [name, *arguments[1:]]
    runpy.run_module(f"benchmarks.{name.replace('/', '.')}", run_name="__main__")


if __name__ == "__main__":
    main(sys.argv[1:])
