"""Time 5,000 pulses from a record with a period, against the same record written out."""

import argparse
import pickle
import time

import numpy as np

import femnbvp as fb

PERIOD, WIDTH, POWER = 0.01, 0.002, 5.0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pulses", type=int, default=5000)
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    count = options.pulses
    T = count * PERIOD
    times = np.append(PERIOD * np.arange(count)[:, None] + [0, WIDTH], T)
    records = {
        "with a period": fb.TimeSeries([0, WIDTH], [POWER, 0], "step", period=PERIOD),
        "written out": fb.TimeSeries(times, np.resize([POWER, 0], len(times)), "step"),
    }
    V = fb.FunctionSpace(fb.UnitSquareMesh(16, 16), "P", 2)
    seconds = {name: [] for name in records}
    errors = {}
    for _ in range(options.runs):
        for name, record in records.items():
            plate = fb.DiffusionEquation(V, bcs=[fb.NeumannBC(V, record, "left")])
            started = time.process_time()
            u = fb.solve(plate, fb.InitialValue(0), T)
            seconds[name].append(time.process_time() - started)
            errors[name] = abs(u(T).integral() / (count * WIDTH * POWER) - 1)
    for name, record in records.items():
        print(
            f"{name:<14} {min(seconds[name]):.2f} s of CPU, {len(pickle.dumps(record)):,} bytes of "
            f"record, heat off by {errors[name]:.0e}"
        )


if __name__ == "__main__":
    main()
