"""The plot of error against time."""

from benchmarks import ROOT

PATH = ROOT / "docs" / "images" / "error_against_time.png"


def draw(name, curves, path=PATH):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (method, results), marker in zip(curves.items(), "osD", strict=True):
        done = [result for result in results.values() if "failure" not in result]
        seconds, errors = ([result[key] for result in done] for key in ("seconds", "error"))
        axes.loglog(seconds, errors, marker=marker, label=method)
    axes.set(xlabel="Time to solve, s", ylabel="Relative error", title=f"{name}; u(0) has a jump")
    axes.grid(alpha=0.3)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
