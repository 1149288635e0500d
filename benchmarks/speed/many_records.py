"""How the cost grows from 10 to 100 boundaries, each with its own uneven record of 200 values.

python -m benchmarks speed/many_records [cells a side, a multiple of 50]
"""

import argparse
import sys
import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import femnbvp as fn

LIMIT = 20


def solve(count, cells):
    """A square whose lower and upper sides are cut into `count` pieces, each in its own air."""
    rng = np.random.default_rng(0)
    V = fn.FunctionSpace(fn.UnitSquareMesh(cells, cells), "P", 1)
    bcs = []
    width = 2 / count
    for number in range(count):
        times = np.r_[0, np.sort(rng.random(198)), 1]
        air = fn.TimeSeries(times, np.sin(6 * times + number) + 0.3 * rng.standard_normal(200))
        side, place = divmod(number, count // 2)

        def piece(x, side=side, middle=(place + 0.5) * width):
            return (x[1] == side) & (np.abs(x[0] - middle) <= width / 2 + 1e-9)

        bcs.append(fn.RobinBC(V, 10, air, piece))
    u = fn.solve(fn.DiffusionEquation(V, bcs=bcs), fn.InitialValue(0), T=1)
    u.values(100)
    return u.info


def cost(count, cells):
    """Processor seconds, and in a second run the most bytes that were allocated at once."""
    start = time.process_time()
    info = solve(count, cells)
    seconds = time.process_time() - start
    tracemalloc.start()
    solve(count, cells)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"{count} records: {seconds:.2f} s, {peak / 1e6:.0f} MB, {info.terms} vectors")
    return np.array([seconds, peak])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=int, nargs="?", default=50)
    cells = parser.parse_args().cells
    with threadpool_limits(1):
        solve(2, 10)
        few = cost(10, cells)
        many = cost(100, cells)
    print("ratios: {:.1f} in time, {:.1f} in memory".format(*many / few))
    sys.exit(bool((many > LIMIT * few).any()))
