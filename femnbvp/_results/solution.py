"""What `solve` returns: u(t) = Σ cⱼ(t) wⱼ, and all that is read from it."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, whole_number
from .._base.errors import InputError
from .._base.parameters import Constant
from .._fem.function import DiscreteFunction, SeparatedValue
from .._fem.space import Subspace
from .._methods.system import Info
from .._spaces import FunctionSpace
from .._time.clock import running_clock
from .._types import Where
from .default_times import EVEN_TIMES, default_times
from .function import Function
from .histories import Histories
from .history import harmonic_factor, harmonic_number
from .nodewise import extremes, mean_of
from .products import as_products
from .separated import SeparatedSolution, compacted
from .temporal import listed_times, one_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from sympy import Expr

#: A `Function`, or an array for a `MatrixEquation`. As a union, it would need a cast at every use.
State: TypeAlias = Any


class Solution(SeparatedValue):
    """u on all of [0, T], as vectors times scalar functions of time. Reading it solves nothing.

    It is a value of x and t, also on another mesh, so that one solve can drive another.

    `solve` and `read_solution` make it. It can be pickled, and the copy does all but `extend`
    and `derivative`.

    Attributes
    ----------
    T : float
        The length of the interval of time.
    interval : (float, float)
        The first and the last t. After ``T=(start, end)`` it takes the place of [0, T] everywhere,
        and if those were dates, a time may be a date too.
    info : Info
        How the solution was found, and its estimated error.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(8), "P", 2)
    >>> u = solve(DiffusionEquation(V, reaction=-1), InitialValue(1), T=2)
    >>> print(f"{u(1)(0.5):.4f} {u.history.average().min():.4f}")
    0.3679 0.1353
    """

    T: float
    interval: tuple[float, float]
    info: Info

    def __init__(
        self,
        separated: SeparatedSolution,
        info: Info,
        progress: bool | None = None,
        extend: Callable[[int], Solution] | None = None,
        derive: Callable[[Any], Solution] | None = None,
    ) -> None:
        self._separated = separated
        self._progress = progress
        self._extend = extend
        self._derive = derive
        self._parts: dict[Subspace, SeparatedSolution] = {}
        self.info = info
        self.T = separated.T
        self._clock = separated.clock
        self.interval = self._clock.start, self._clock.reading(self.T)

    def __repr__(self) -> str:
        dofs = self._separated.vectors.shape[1]
        first, last = map(self._clock.shown, (0.0, self.T))
        return f"<Solution on [{first}, {last}] with {dofs:,} dofs, {self.info}>"

    def __call__(self, t: float) -> State:
        """The state at one time.

        Parameters
        ----------
        t : float
            In [0, T].

        Returns
        -------
        Function or array
            An array for a `MatrixEquation`.

        Examples
        --------
        >>> solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2)(1).round(4)
        array([0.3679])
        """
        time = one_time(t, self.T, self._clock, "u(t)", " For several, use u.values(times).")
        return self._as_state(self._separated.values(time)[0])

    @property
    def space(self) -> FunctionSpace | None:
        """The space that the solution lives on, or None for a `MatrixEquation`.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
        >>> solve(DiffusionEquation(V), InitialValue(1), T=1).space is V
        True
        """
        space = self._separated.space
        return cast("FunctionSpace", space.public) if space else None

    def sub(self, i: int) -> Solution:
        """A field of a solution in a product, or a component of a vector.

        Parameters
        ----------
        i : int
            As for `FunctionSpace.sub`.

        Returns
        -------
        Solution
            In the space of that part by itself. Its flux is what enters that part's balance.

        Raises
        ------
        InputError
            If the space has no such part.

        Examples
        --------
        >>> import skfem
        >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
        >>> decay = skfem.BilinearForm(lambda a, b, p, q, w: a * p - a * q)  # a turns into b
        >>> u = solve(WeakEquation(V * V, decay), InitialValue([1, 0]), T=1)
        >>> print(f"{u.sub(1).history.integral()(1):.4f}")
        0.6321
        """
        part = self._separated.mesh_space("u.sub").sub(i)
        if part not in self._parts:  # A part keeps the series in time that were fitted for it.
            self._parts[part] = self._separated.restricted(part)
        extend = self._extend and (lambda terms: self.extend(terms).sub(i))
        derive = self._derive and (lambda c: self.derivative(c).sub(i))
        return Solution(self._parts[part], self.info, self._progress, extend, derive)

    def derivative(self, c: Constant) -> Solution:
        """∂u/∂c, from one more solve: that of the linearised equation, to the same `tol`.

        Parameters
        ----------
        c : Constant
            One that the equation or the condition holds, or an entry ``c[i]`` of one. The
            derivative is taken at the value that it had in the solve.

        Returns
        -------
        Solution
            Its values, means, integrals and fluxes are the derivatives of those of u.

        Raises
        ------
        InputError
            If neither holds `c`, or the solution did not come from `solve` with exact data.

        Warns
        -----
        AccuracyWarning
            If the equation does not depend smoothly on `c`.

        Examples
        --------
        >>> rate = Constant(1)
        >>> u = solve(MatrixEquation([[-rate]]), InitialValue([1.0]), T=2)
        >>> u.derivative(rate)(2).round(4)  # −t exp(−rate t)
        array([-0.2707])
        """
        if self._derive is None:
            raise not_held(c, [])
        with self._clock.running():
            return on_running_clock(self._derive(c))

    @property
    def history(self) -> Histories:
        """Quantities over time: ``at``, ``flux``, ``integral``, ``average``, ``max`` and ``min``.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
        >>> solve(DiffusionEquation(V), InitialValue(1), T=1).history.max()
        <History of max on [0, 1]>
        """
        return Histories(self._compact)

    @property
    def times(self) -> Array:
        """The default times of `probe`, `flux` and `write`.

        They are 50 equispaced times from 0 to T, and more where those would miss a short pulse.

        Examples
        --------
        >>> len(solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).times)
        50
        """
        return self._clock.reading(self._default_times.copy())

    def values(self, times: ArrayLike) -> Array:
        """The dofs at several times.

        Parameters
        ----------
        times : int or sequence
            A count of equispaced times from 0 to T, or the times.

        Returns
        -------
        array
            Of shape ``(len(times), dofs)``.

        Raises
        ------
        InputError
            If a time is outside [0, T], or the result would exceed 16 GB.

        Examples
        --------
        >>> solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).values(3).round(3).T
        array([[1.   , 0.368, 0.135]])
        """
        separated = self._separated
        width = separated.vectors.shape[1]
        return separated.values(listed_times(times, self.T, self._clock, width))

    def max(self) -> State:
        """The largest value that each node takes over time, however briefly.

        Returns
        -------
        Function or array
            An array for a `MatrixEquation`.

        Raises
        ------
        InputError
            If u is complex, or its dofs are not values at nodes.

        Examples
        --------
        >>> solve(MatrixEquation([[-1, 0], [1, -1]]), InitialValue([1, 0]), T=5).max().round(4)
        array([1.    , 0.3679])
        """
        return self._as_state(extremes(self._compact, 1))

    def min(self) -> State:
        """The smallest value that each node takes over time, however briefly.

        Returns
        -------
        Function or array
            An array for a `MatrixEquation`.

        Raises
        ------
        InputError
            If u is complex, or its dofs are not values at nodes.

        Examples
        --------
        >>> solve(MatrixEquation([[0, 1], [-1, 0]]), InitialValue([3, 4]), T=7).min().round(4)
        array([-5., -5.])
        """
        return self._as_state(extremes(self._compact, -1))

    def mean(self, g: Callable[[Array], ArrayLike] | Expr | None = None) -> State:
        """The average over time, (1/T) ∫ u dt, or that of g(u) at each node.

        Parameters
        ----------
        g : callable or SymPy expression, optional
            A real function of u, such as a rate of ageing. It may jump: ``lambda u: u > 60``
            gives the share of the time spent above 60.

        Returns
        -------
        Function or array
            An array for a `MatrixEquation`.

        Examples
        --------
        >>> solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).mean().round(4)
        array([0.4323])
        >>> solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).mean(np.log).round(4)
        array([-1.])
        """
        if g is not None:
            return self._as_state(mean_of(self._compact, g))
        return self._combined(self._separated.coefficients.mean(), self._separated.vectors)

    def harmonic(self, k: int = 1) -> State:
        """The complex amplitude U in u ≈ mean + Σₖ Re(U exp(2πikt/T)).

        Parameters
        ----------
        k : int
            The number of periods in T, from 1.

        Returns
        -------
        Function or array
            (2/T) ∫ u exp(−2πikt/T) dt. ``abs(U)`` is the amplitude, and minus its angle the lag.

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
        >>> body = DiffusionEquation(V, reaction=-1, source=lambda t: np.cos(t))
        >>> print(f"{solve(body, TimePeriodic(), T=2 * np.pi).harmonic()(0.5):.3f}")
        0.500-0.500j
        """
        k = harmonic_number(k)
        amplitudes = harmonic_factor(k, self.T, self._clock) * self._compact.basis.series().fourier(
            k
        )
        return self._combined(amplitudes, self._compact.vectors)

    def std(self, t: float) -> State:
        """The standard deviation of u at one time, given the noise in the measurements.

        Parameters
        ----------
        t : float
            In [0, T].

        Returns
        -------
        Function or array
            An array for a `MatrixEquation`.

        Raises
        ------
        InputError
            Unless the solution is from `infer`, or from a solve with ``noise=``.

        Examples
        --------
        >>> solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).std(1)
        Traceback (most recent call last):
        femnbvp._base.errors.InputError: u.std needs a solution from infer(...) or ...
        """
        if self._separated.std is None:
            raise InputError(
                "u.std needs a solution from infer(...) or from a solve with noise=, as in "
                "TimeAverage(f, noise=0.01). The error of the method is u.info.error_estimate."
            )
        return self._as_state(self._separated.std(one_time(t, self.T, self._clock, "u.std(t)"))[0])

    def probe(self, *coordinates: ArrayLike, times: ArrayLike | None = None) -> Array:
        """The history at points, sampled: ``u.history.at(x, y)(times)``.

        Parameters
        ----------
        *coordinates : number or array
            One for each of x, y and z that the mesh has. They broadcast together.
        times : int or sequence, optional
            A count of equispaced times from 0 to T, or the times; by default `times`.

        Returns
        -------
        array
            Of shape ``(len(times), *x.shape)``. Components, if several, are the second axis.

        Raises
        ------
        InputError
            If a point is outside the mesh, or a time outside [0, T].

        Examples
        --------
        >>> V = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
        >>> solve(DiffusionEquation(V, source=2), InitialValue(1), T=1).probe(0.3, 0.6, times=3)
        array([1., 2., 3.])
        """
        self._separated.mesh_space("u.probe")
        history = Histories(self._separated).at(*coordinates)
        return history(self._listed(times, np.broadcast(*coordinates).size))

    def flux(self, where: Where = None, times: ArrayLike | None = None) -> Array:
        """The total inflow through a boundary, sampled: ``u.history.flux(where)(times)``.

        Parameters
        ----------
        where : name, number, list or predicate, optional
            Boundaries, or interior facets; by default the whole boundary.
        times : int or sequence, optional
            A count of equispaced times from 0 to T, or the times; by default `times`.

        Returns
        -------
        array
            Of shape ``(len(times),)``. Components, if several, are a second axis.

        Raises
        ------
        InputError
            For a `MatrixEquation`, or an element of H(div) or H(curl).

        Examples
        --------
        >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
        >>> rod = DiffusionEquation(V, source=3, bcs=[DirichletBC(V, 0, "left")])
        >>> solve(rod, TimePeriodic(), T=1).flux("left", times=2).round(6)
        array([-3., -3.])
        """
        return Histories(self._separated).flux(where)(self._listed(times))

    def flux_density(self, t: float) -> Function:
        """The conductive flux −diffusion ∇u at one time.

        Parameters
        ----------
        t : float
            In [0, T].

        Returns
        -------
        Function
            With a component for each coordinate. It is a polynomial of the degree of u in each
            cell, and may jump between cells. For totals, `flux` is more accurate.

        Raises
        ------
        InputError
            If the equation is not a `DiffusionEquation`.

        Examples
        --------
        >>> V = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
        >>> u = solve(DiffusionEquation(V, diffusion=3), InitialValue(lambda x: x[0] - x[1]), T=1)
        >>> u.flux_density(0)(0.3, 0.6).round(6)
        array([-3.,  3.])
        """
        time = one_time(t, self.T, self._clock, "u.flux_density(t)")
        conduction = self._separated.conduction
        if conduction is None:
            raise InputError(
                "flux_density needs a DiffusionEquation, as no other says what its flux is, and a "
                "derivative has none. On a mesh, u(t).grad(x, y) gives the gradient."
            )
        if not conduction.diffusion:
            raise InputError(
                "This solution was saved or pickled without its diffusion, which varies too freely "
                "with x, t and u for a table. Multiply u(t).grad(x, y) by it."
            )
        time = self._separated.basis.wrapped(time)
        with self._clock.running():
            conduction.warn_if_changed()
            values = conduction(float(time[0]), self._separated.values(time)[0])
        return Function(conduction.target.public, values)

    def extend(self, terms: int) -> Solution:
        """A longer expansion. Only the new terms are solved for.

        Parameters
        ----------
        terms : int
            The number of terms in all, those already there included.

        Returns
        -------
        Solution

        Raises
        ------
        InputError
            If the solution is not from `Expansion`, or was read from a file or a pickle.

        Examples
        --------
        >>> u = solve(MatrixEquation([[-1.0]]), TimeAverage([1.0]), 1, method=Expansion(2, terms=5))
        >>> u.extend(20).info.terms
        20
        """
        if self._extend is None and self.info.method == "expansion":
            raise InputError(
                "A solution that was saved or pickled no longer has its equation, and cannot be "
                "extended. Solve again, with method=Expansion(terms=...)."
            )
        if self._extend is None:
            raise InputError(
                "Only a solution from the expansion has terms to extend; one from Krylov, or with "
                "coefficients of t or u, has none. Solve again with a smaller tol, or with "
                "method=Expansion()."
            )
        terms = whole_number(
            terms, "terms, which counts those already there,", self.info.terms or 1
        )
        with self._clock.running():
            longer = on_running_clock(self._extend(terms))
        std = self._separated.std
        return longer if std is None else with_std(longer, std)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Save the whole solution, with its mesh, as one file for `read_solution`.

        Parameters
        ----------
        path : str or path
            ``.npz`` is added if it is missing, and missing folders are made. A file that is
            already there stays whole until the new one is complete.

        Returns
        -------
        pathlib.Path
            The path of the file.

        Examples
        --------
        >>> solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).save("out/decay").name
        'decay.npz'
        """
        from .archive.solutions import Saved, save

        return save(path, Saved(self._compact, self.info))

    def write(
        self, path: str | os.PathLike[str], times: ArrayLike | None = None, name: str = "u"
    ) -> Path:
        """Write a series of fields for ParaView.

        Parameters
        ----------
        path : str or path
            It ends in ``.pvd`` or ``.xdmf``. Data files are put beside it.
        times : int or sequence, optional
            A count of equispaced times from 0 to T, or the times; by default `times`.
        name : str
            The name of the field in the files.

        Returns
        -------
        pathlib.Path
            The path.

        Examples
        --------
        >>> V = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
        >>> solve(DiffusionEquation(V), InitialValue(1), T=1).write("out/u.pvd", times=3).name
        'u.pvd'
        """
        from .output.files import write_series

        space = self._separated.mesh_space("u.write")
        return write_series(space, path, self._listed(times), self.values, name, self._progress)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        times: ArrayLike | None = None,
        plane: ArrayLike | None = None,
        **options: object,
    ) -> Figure:
        """Draw a picture over x and t in 1D, and snapshots on one colour scale otherwise.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            As for `Function.plot`.
        times : int or sequence, optional
            A count of equispaced times from 0 to T, or the times. By default there are six
            snapshots, which lie closest where u changes fastest, and show a short pulse too.
        plane : (point, normal), optional
            Draw the section of a solid by this plane, as for `Function.plot`.
        **options
            As for `Function.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the picture.

        Raises
        ------
        InputError
            If the plane misses the body, or the mesh is not a solid.

        Examples
        --------
        >>> V = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
        >>> u = solve(DiffusionEquation(V, source=1), InitialValue(0), T=2)
        >>> u.plot(times=[1, 2], cmap="inferno").axes[0].get_title()
        't = 1'
        """
        from .output.pictures import picture_times, plot_solution

        space = self._separated.space
        if times is None:
            around_pulses = np.setdiff1d(self._default_times, np.linspace(0, self.T, EVEN_TIMES))
            elapsed = picture_times(space, self.T, around_pulses, self._separated.values, plane)
            times = self._clock.reading(elapsed)
        return plot_solution(space, np.unique(self._listed(times)), self.values, ax, options, plane)

    def __reduce__(self) -> tuple[object, ...]:
        from .archive.solutions import without_code

        return Solution, (without_code(self._separated), self.info, self._progress)

    def __copy__(self) -> Solution:
        return with_info(self, self.info)

    def __deepcopy__(self, memo: object) -> Solution:
        return self.__copy__()  # Nothing inside a solution can change.

    @cached_property
    def _compact(self) -> SeparatedSolution:
        """The solution with few vectors, for every call that needs its series in time."""
        return compacted(self._separated)

    def _products(self) -> Sequence[tuple[DiscreteFunction, Any]]:
        return self._as_products

    @cached_property
    def _as_products(self) -> Sequence[tuple[DiscreteFunction, Any]]:
        # Terms far below the solution's own error would cost as much as the others.
        accuracy = np.clip(self.info.error_estimate / 10, 1e-11, 1e-5)
        return as_products(self._compact, float(accuracy))

    @cached_property
    def _default_times(self) -> Array:
        return default_times(self._separated)

    def _listed(self, times: ArrayLike | None, width: int = 1) -> Array:
        given = self.times if times is None else times
        return self._clock.reading(listed_times(given, self.T, self._clock, width))

    def _combined(self, factors: Array, vectors: Array) -> State:
        return self._as_state(factors[: len(vectors)] @ vectors)

    def _as_state(self, values: Array) -> State:
        """Dofs in the form that users get."""
        space = self._separated.space
        return values if space is None else Function(space.public, values)


def separated_of(solution: Solution) -> SeparatedSolution:
    """The internal form of a user's solution."""
    return solution._separated


def on_running_clock(solution: Solution) -> Solution:
    """A result as the user gets it. Until then, it is read at the times since the start."""
    clock = running_clock()
    fluxes = solution._separated.make_fluxes
    if callable(fluxes):  # They read the user's values when they are first asked for.
        fluxes = clock.running()(fluxes)
    separated = replace(solution._separated, clock=clock, make_fluxes=fluxes)
    return Solution(
        separated, solution.info, solution._progress, solution._extend, solution._derive
    )


def with_std(
    solution: Solution, std: Callable[[Array], Array], info: Info | None = None
) -> Solution:
    """A copy that has `std`, a map from times to rows with the dofs of the standard deviation."""
    separated = replace(solution._separated, std=std)
    return Solution(separated, info or solution.info, solution._progress, solution._extend)


def with_info(solution: Solution, info: Info) -> Solution:
    """A copy with another record of how it was found."""
    return Solution(
        solution._separated, info, solution._progress, solution._extend, solution._derive
    )


def with_derivatives(solution: Solution, derive: Callable[[Any], Solution]) -> Solution:
    """A copy that has `derive`, a map from a parameter to the derivative by it."""
    return Solution(
        solution._separated, solution.info, solution._progress, solution._extend, derive
    )


def not_held(c: object, held: list[Any]) -> InputError:
    """The error for a derivative by something other than the parameters that are `held`."""
    holdings = (
        f"They hold {held}."
        if held
        else (
            "This solution knows of none, as is also so for one that was read, pickled, extended, "
            "fitted to noisy data or differentiated already."
        )
    )
    return InputError(
        f"derivative takes a Constant that the equation or its condition holds; got {c!r:.80}. "
        f"{holdings} Declare them with the Constant itself, not with float(c), and pass that."
    )
