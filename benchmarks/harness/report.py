"""Markdown tables and verdicts, printed a row at a time."""

import math

HEADINGS = ("Problem", "Method", "Time, s", "Ratio", "Peak, MB", "Error", "Remarks")


def say(text=""):
    print(text, flush=True)


def table(title, text):
    say(f"\n## {title}\n\n{text}\n")
    say(f"| {' | '.join(HEADINGS)} |\n|---|---|--:|--:|--:|--:|---|")


def row(problem, method, result, baseline=None):
    """Print a result, and return it. Without a `baseline` it is its own."""
    if "failure" in result:
        cells = ["", "", "", "", f"**failed**: {result['failure'].replace('|', '/')}"]
    else:
        cells = [
            figure(result["seconds"]),
            figure(ratio(result, baseline or result)),
            f"{result['peak'] / 1e6:,.0f}",
            f"{result['error']:.1e}" if "error" in result else "",
            "; ".join(filter(None, [result.get("note"), *result["warnings"]])),
        ]
    say(f"| {problem} | {method} | {' | '.join(cells)} |")
    return result


def ratio(result, baseline):
    return result.get("seconds", math.nan) / baseline.get("seconds", math.nan)


def figure(value):
    if math.isnan(value):
        return "none"
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def target(what, value, *results, at_most=math.inf, at_least=0, error=math.inf):
    """A line for `targets`. It counts as met only if all `results` are within `error` too."""
    limit = f"at least {figure(at_least)}" if at_least else f"at most {figure(at_most)}"
    if math.isnan(value):
        verdict = "**not measured**"
    elif not all(result["error"] <= error for result in results):
        verdict = f"**missed**: error above {error:g}"
    else:
        verdict = "met" if at_least <= value <= at_most else "**missed**"
    return f"| {what} | {limit} | {figure(value)} | {verdict} |"


def targets(lines):
    if lines:
        say("\n| Target | Wanted | Measured | Verdict |\n|---|---|--:|---|")
        say("\n".join(lines))
