"""femnbvp against other methods and across sizes: time, peak memory and true error."""

import argparse
import os
import platform
import sys
import tempfile
import time
from functools import cache, partial
from importlib import metadata

from benchmarks.harness import clock
from benchmarks.harness.measure import measure
from benchmarks.harness.report import say, targets
from benchmarks.speed import _body_sections as body_sections
from benchmarks.speed import _case_sections as case_sections
from benchmarks.speed import _picture as picture

SECTIONS = {
    section.__name__: section
    for section in (
        body_sections.shooting,
        case_sections.paper,
        case_sections.cores,
        case_sections.hourly,
        case_sections.slab,
        case_sections.noise,
        body_sections.precision,
        body_sections.sizes,
        body_sections.million_2d,
        body_sections.million_3d,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the benchmarks")
    parser.add_argument(
        "--picture", action="store_true", help=f"draw docs/images/{picture.PATH.name}"
    )
    options = parser.parse_args()
    for name in set(options.section) - set(SECTIONS):
        parser.error(f"there is no section {name!r}; the sections are {', '.join(SECTIONS)}")
    introduce(options.quick)
    with tempfile.TemporaryDirectory() as folder:
        run = cache(partial(measure, folder))
        for name in options.section or SECTIONS:
            start = time.perf_counter()
            targets(SECTIONS[name](run, options.quick))
            print(f"[{name}: {time.perf_counter() - start:.0f} s]", file=sys.stderr)
        if options.picture:
            picture.draw(*body_sections.precision_curves(run, options.quick))


def introduce(quick):
    packages = ", ".join(
        map(version, ("numpy", "scipy", "scikit-fem", "pypardiso", "pyamg", "ngsolve"))
    )
    say(
        f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {packages}.\n\n"
        "Each row is a fresh process, with imports and the mesh off the clock. A short run is "
        f"repeated, up to {clock.MOST_REPEATS} times or for {clock.REPEAT_WITHIN_SECONDS} s, and "
        "the median counts. femnbvp is timed from `FunctionSpace` to the values at 100 times. "
        "The ratio is to the time of the row that shows 1.00; the peak is that of the process."
    )
    if quick:
        say("\nThese are the quick sizes: the verdicts say nothing about the targets.")


def version(package):
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


if __name__ == "__main__":
    main()
