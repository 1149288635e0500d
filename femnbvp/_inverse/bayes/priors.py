"""What is assumed of a number, a history or a field before any reading.

Histories and fields have Matérn priors. One of smoothness ν in d dimensions has the covariance
(κ² − Δ)^−(ν + d/2), which carries over to any mesh: Lindgren, Rue and Lindström, J. R. Stat. Soc. B
73 (2011) 423–498. So the modes of the Laplacian have independent amplitudes. Lengths are parts of
the body's diameter, or of T, and each mode has a mean square of 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..._base.checks import EPS, Array
from ..._fem.constraints import Constraints
from ..._fem.space import Space
from ..._linalg import make_pencil
from ..._linalg.pencil import Pencil
from ..._numerics.low_rank import extend_span
from ..._solve.pencils import pencil_on
from .smoothness import GradientForm, rim_dofs


@dataclass(frozen=True, eq=False)
class Prior:
    """values = mean + any mixture of the levels + a Matérn field."""

    mean: Array
    support: Array  # the scale of the Matérn field at each value, which is 0 for known values
    levels: Array  # (count, values): shapes whose factors have no prior, such as a constant
    optional: Array  # which levels stay only if the readings clearly call for them
    # This gives the modes, from vectors that the readings see and the width of a Krylov block.
    modes: Callable[[Array, int], PriorModes] | None = None
    mass: Any = None  # the matrix in which the modes of a field are orthonormal


@dataclass(frozen=True, eq=False)
class Matern:
    """The parameters of a Matérn prior. With few readings, a fit stays near the defaults."""

    size: float  # the root mean square of the field
    length: float = 0.4  # the distance at which the correlation is about 0.1
    smoothness: float = 2.0
    rougher: Matern | None = None  # a rougher prior that the readings do not rule out
    cautious: bool = False  # the allowances of the modes count too

    @property
    def roughest_plausible(self) -> Matern:
        return replace(self.rougher or self, cautious=True)

    def scaled(self, factor: float) -> Matern:
        rougher = self.rougher.scaled(factor) if self.rougher else None
        return replace(self, size=self.size * factor, rougher=rougher)

    def deviations(self, modes: PriorModes) -> Array:
        """The standard deviation of each mode's amplitude."""
        variances = modes.variances(self.length, self.smoothness)
        # Smaller variances would change nothing, and their products be slow subnormal numbers.
        deviations = self.size * np.sqrt(variances.clip(EPS**2))
        if self.cautious:
            deviations[len(deviations) - modes.allowance_count :] = 1.0
        return deviations


@dataclass(frozen=True, eq=False)
class PriorModes:
    """Eigenvalues of −Δ, or Ritz values in their place, with their vectors."""

    eigenvalues: Array  # increasing among the orthonormal modes
    vectors: Array  # (count, values)
    dimension: int
    total: int  # the number of modes, with those left out
    smoothness_price: float = 0.0  # the deviance that each doubling of the smoothness must gain
    joined_count: int = 0  # how many modes at the end belong to other boundary conditions
    allowance_count: int = 0  # how many of the last of those are allowances

    @property
    def orthonormal_count(self) -> int:
        """The number of modes that are orthonormal. They come first."""
        return len(self.eigenvalues) - self.joined_count

    @property
    def complete(self) -> bool:
        """Whether no mode is left out."""
        return self.orthonormal_count >= self.total

    def variances(self, length: float, smoothness: float) -> Array:
        """The variance of each amplitude, for a sum of 1."""
        variances = self._spectral_density(self.eigenvalues, length, smoothness)
        return variances / variances.sum()

    def variance_left_out(self, length: float, smoothness: float) -> float:
        """The variance of the missing modes in the same unit, from Weyl's law λₖ ∝ k^(2/d)."""
        # Only the lowest fifth of the Ritz values are close to eigenvalues.
        converged = int(0.2 * self.orthonormal_count)
        if self.complete or not (converged and self.dimension):
            return 0.0
        growth = (np.arange(converged, self.total) / converged) ** (2 / self.dimension)
        tail = self._spectral_density(self.eigenvalues[converged] * growth, length, smoothness)
        held = self._spectral_density(self.eigenvalues, length, smoothness)
        missing = tail.sum() - held[converged : self.orthonormal_count].sum()
        return max(float(missing / held.sum()), 0.0)

    def without_constants(self, count: int) -> PriorModes:
        """Drop the first modes, for a cause that has free levels in their place.

        The readings could not bound the size of such a mode, and it would cancel against its level.
        """
        count = min(count, len(self.eigenvalues) - 1)
        return replace(
            self,
            eigenvalues=self.eigenvalues[count:],
            vectors=self.vectors[count:],
            total=self.total - count,
        )

    def joined(self, other: PriorModes) -> PriorModes:
        """Append the modes of the same Laplacian under other boundary conditions."""
        return replace(
            self,
            eigenvalues=np.append(self.eigenvalues, other.eigenvalues),
            vectors=np.vstack([self.vectors, other.vectors]),
            joined_count=self.joined_count + len(other.eigenvalues),
        )

    def allowing_for(self, shapes: Array) -> PriorModes:
        """Append shapes that the field may hold, with standard normal factors, or may not.

        Such allowances widen the band, as far as the readings cannot rule them out. They have no
        part in the estimate, and so get the eigenvalue of an infinitely rough mode.
        """
        rough = replace(self, eigenvalues=np.full(len(shapes), np.inf), vectors=shapes)
        return replace(self.joined(rough), allowance_count=len(shapes))

    def _spectral_density(self, eigenvalues: Array, length: float, smoothness: float) -> Array:
        kappa_squared = 8 * smoothness / length**2
        ratios = (kappa_squared + self.eigenvalues[0]) / (kappa_squared + eigenvalues)
        return ratios ** (smoothness + self.dimension / 2)


def number_prior() -> Prior:
    """A number is one level, so it is fitted by least squares."""
    return Prior(np.zeros(1), np.ones(1), np.ones((1, 1)), np.zeros(1, bool))


def history_prior(knots: Array, periodic: bool, has_level: bool) -> Prior:
    """The prior of the values at equispaced knots, without the last if time wraps round."""
    count = len(knots) - periodic
    level_count = int(has_level)
    modes = _cosine_modes(knots / knots[-1], periodic).without_constants(level_count)
    modes = replace(modes, vectors=modes.vectors[:, :count])
    levels = np.ones((level_count, count))
    optional = np.zeros(level_count, bool)
    return Prior(np.zeros(count), np.ones(count), levels, optional, lambda *_: modes)


def _cosine_modes(knots: Array, periodic: bool) -> PriorModes:
    """Cosines at equispaced knots from 0 to 1, and sines too if time wraps round."""
    if periodic:
        orders = np.arange(1, len(knots)) // 2
        frequencies = 2 * np.pi * orders
        phases = np.pi / 2 * (np.arange(len(orders)) % 2)
        phases[0] = 0
    else:
        # The modes begin before 0, so that the slope at 0 is free. At T they are flat, which
        # carries the last value that the readings show through the time that they cannot see.
        padding = 0.25
        frequencies = np.pi * np.arange(len(knots) * (1 + padding) - 2) / (1 + padding)
        phases = padding * frequencies
    vectors = np.cos(np.outer(frequencies, knots) + phases[:, None])
    vectors[1:] *= np.sqrt(2)
    # Histories often have kinks, which diffusion hides from the readings. The price that smoothness
    # pays for this was chosen on Beck's triangular flux.
    return PriorModes(frequencies**2, vectors, 1, len(vectors), smoothness_price=4.0)


def field_prior(
    space: Space,
    form: GradientForm,
    constraints: Constraints,
    linear_solver: Any,
    *,
    has_level: bool,
    boundary: Array | None = None,
    driven: Array | None = None,
) -> Prior:
    """The prior of the dofs that `form` covers. The fixed dofs take `boundary` values, if given.

    The rows of `driven` are states that the band must allow for.
    """
    # Dofs with the same number are one unknown, and those with −1 are known.
    numbers = np.arange(space.size) if constraints.numbers is None else constraints.numbers.copy()
    if boundary is None:
        numbers[constraints.fixed] = space.size + constraints.fixed
    covered = form.mass.diagonal() > 0
    numbers[~covered] = -1
    unknown = numbers >= 0
    unknowns = _renumbered(numbers)
    support = unknown.astype(float)
    bodies, held = form.bodies(unknowns) or (support[None], np.zeros(1, bool))

    def pencil_of(dofs: Constraints, matrix: Any) -> Pencil:
        mass = dofs.restrict_matrix(form.mass)
        matrix = dofs.restrict_matrix(matrix)
        if covered.all():
            return pencil_on(space, dofs, mass, matrix, linear_solver)
        return make_pencil(mass, matrix, linear_solver, form.dimension or None)

    def extended(known: Array) -> Array:
        """Each row of values at the known dofs, continued with the least gradient."""
        if not (known.any() and unknown.any()):
            return known
        with pencil_of(unknowns, form.definite_matrix(bodies[~held])) as pencil:
            loads = unknowns.restrict_loads(known @ form.matrix)
            return known - unknowns.prolong(pencil.solve([0.0], [loads])[0])

    # With this mean, an offset like 293 K changes nothing.
    mean = np.zeros(space.size) if boundary is None else extended(boundary[None] * covered)[0]
    allowances = np.zeros((0, space.size))
    if driven is not None:
        _, sizes, shapes = np.linalg.svd(driven * covered, full_matrices=False)
        # Shapes below a hundredth of the largest would hardly change a standard deviation.
        shapes = (sizes[:, None] * shapes)[sizes > sizes[0] / 100]
        allowances = (shapes - extended(shapes * ~unknown)) * unknown

    def modes_on(dofs: Constraints, seen: Array, width: int, least: int) -> PriorModes:
        with pencil_of(dofs, form.matrix) as pencil:
            found = _krylov_modes(pencil, dofs.restrict_loads(seen), width, least, form.dimension)
        return replace(found, vectors=dofs.prolong(found.vectors))

    def modes(seen: Array, width: int) -> PriorModes:
        # The natural modes are flat at the rim, and those held there are zero. Together they leave
        # both the value and the slope free. Of the held modes only the smoothest matter.
        natural = modes_on(unknowns, seen, width, least=400)
        natural = natural.without_constants(int((~held).sum()) if has_level else 0)
        on_rim = np.isin(numbers, numbers[rim_dofs(space, form, constraints)]) & unknown
        if not on_rim.any() or (on_rim == unknown).all():
            return natural.allowing_for(allowances)
        interior = _renumbered(np.where(on_rim, -1, numbers))
        held_at_rim = modes_on(interior, seen[:0], width=32, least=0)
        return natural.joined(held_at_rim).allowing_for(allowances)

    # Each body has a level. Where boundary values already hold a body, its level is optional.
    count = len(bodies) if has_level else 0
    return Prior(
        mean, support, bodies[:count], held[:count], modes if unknown.any() else None, form.mass
    )


def _renumbered(numbers: Array) -> Constraints:
    """The constraints whose unknowns are these, numbered without gaps."""
    unknown = numbers >= 0
    numbers = numbers.copy()
    numbers[unknown] = np.unique(numbers[unknown], return_inverse=True)[1]
    return Constraints(numbers)


def _krylov_modes(
    pencil: Pencil, seen: Array, width: int, least: int, dimension: int
) -> PriorModes:
    """The Ritz modes of a pencil of −Δ, in a block Krylov space of at least `least` vectors.

    The first block has `width` loads: the rows of `seen`, mixed if there are more, and filled up
    with white noise if there are fewer. The space then holds what the readings can tell, and the
    smoothest modes.
    """
    steps = max(4, int(np.ceil(least / width)))
    if pencil.size <= 1.25 * steps * width:
        # The Krylov space would be nearly the whole space, so all modes cost no more.
        identity = np.eye(pencil.size)
        eigenvalues, vectors = linalg.eigh(pencil.stiffness(identity), pencil.mass(identity))
        return PriorModes(eigenvalues.clip(0), vectors.T, dimension, pencil.size)

    random = np.random.default_rng(0)
    if len(seen) > width:
        seen = random.standard_normal((width, len(seen))) @ seen
    seen = seen[seen.any(axis=1)]
    masses = pencil.row_scales()[0]
    noise = random.standard_normal((width - len(seen), pencil.size)) * np.sqrt(masses)
    loads = np.vstack([seen, noise])

    basis = np.empty((steps * width, pencil.size))
    projected = np.zeros((len(basis), len(basis)))  # only the lower triangle is filled
    count = 0
    for _ in range(steps):
        # The shift is κ² of the usual prior, 8 · 2 / 0.4².
        block = extend_span(basis[:count], pencil.solve([100.0], [loads])[0], pencil.mass)
        if not len(block):
            break
        new = slice(count, count + len(block))
        count = new.stop
        basis[new] = block
        projected[new, :count] = pencil.stiffness(block) @ basis[:count].T
        loads = pencil.mass(block)
    eigenvalues, rotation = np.linalg.eigh(projected[:count, :count])
    return PriorModes(eigenvalues.clip(0), rotation.T @ basis[:count], dimension, pencil.size)
