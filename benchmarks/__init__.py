"""Surveys of accuracy and measurements of speed. `python -m benchmarks` lists them."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# The surveys draw the same random problems as the tests, and judge them by the same oracles.
sys.path.append(str(ROOT / "tests" / "support"))
