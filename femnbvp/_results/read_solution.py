"""Open a solution that was saved."""

from __future__ import annotations

import os

from .solution import Solution, State
from .steady import SteadyState


def read_solution(path: str | os.PathLike[str]) -> Solution | State:
    """Open a file that `Solution.save` wrote, in this or any earlier release.

    No code in the file is run.

    Parameters
    ----------
    path : str or path
        The ``.npz`` file.

    Returns
    -------
    Solution
        Equal to the saved one to rounding. It answers every call but `Solution.extend`. A steady
        state comes back as a steady state.

    Raises
    ------
    InputError
        If the file is missing, cut short, damaged, not a solution, or of a newer version.

    Examples
    --------
    >>> path = solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).save("decay.npz")
    >>> read_solution(path)(1).round(4)
    array([0.3679])
    """
    from .archive.solutions import read

    separated, info, steady = read(path)
    solution = Solution(separated, info)
    return SteadyState(solution) if steady else solution
