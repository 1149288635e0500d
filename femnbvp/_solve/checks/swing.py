"""A boundary value whose swing in time dies within the first cell.

A wave of angular frequency ω falls by a factor e over the depth √(2 · diffusion / (capacity · ω))
(Carslaw and Jaeger, Conduction of Heat in Solids, section 2.6).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array
from ..._equations.assembly import Assembly
from ..._equations.coefficients import Coefficients
from ..._equations.terms.boundaries.base import Boundary
from ..._fem.facets import by_side
from ..._mesh.quadrature import Points, side_rule
from ..._time.piecewise import PiecewisePolynomial
from ..._time.sampling import weyl_sequence
from .layers import ADVICE, FLAT, KINK, CoarseCells, along, lengths_along

# These are tuned on tests/solve/test_resolution.py. A cell of degree p that is over 1 + DEPTHS · p
# depths thick misses the wave by a tenth or more, and one of p / 2 depths by 2% at most.
DEPTHS = 1.5
LEAST_AREA = 0.25  # This share of the boundary must lie on such cells.
MINOR = 0.05  # A swing below this share of the range of all boundary values does not count.
PULSE = 8  # Data whose strongest change is so many times quicker than their spectrum are a pulse.


@dataclass(frozen=True, eq=False)
class ThermalWave(CoarseCells):
    boundary: Boundary
    period: float
    depths: Array

    @classmethod
    def of(cls, bc: Boundary, period: float, coefficients: Coefficients) -> ThermalWave | None:
        space = bc.space
        parts = []
        for side, cells in by_side(space.mesh, bc.facets):
            X, weights = side_rule(space.mesh.refdom, side, 1)
            middle = X @ weights[:, None] / weights.sum(), weights.sum(keepdims=True)
            facet = Points(space.mesh, cells, *middle, side)
            # The coefficients on the facet itself may be those of a coat, or vanish there.
            inside = Points.at(space.mesh, cells, space.mesh.refdom.p.mean(axis=1, keepdims=True))
            normals = facet.normal[..., 0]
            diffusion = along(coefficients.diffusion_at(inside), normals)
            diffusivity = diffusion / coefficients.capacity_at(inside)[:, 0].real
            depths = np.broadcast_to(np.sqrt(diffusivity * period / np.pi), cells.shape)
            parts.append((cells, normals, lengths_along(inside, normals), depths, facet.dx[:, 0]))
        cells, normals, lengths, depths, areas = (
            np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)
        )
        thick = (lengths > (1 + DEPTHS * space.degree) * depths) & (depths > 0)
        if areas[thick].sum() <= LEAST_AREA * areas.sum():
            return None
        return cls(
            space, cells[thick], normals[:, thick], lengths[thick], bc, period, depths[thick]
        )

    @property
    def excess(self) -> float:
        """How many times too thick the typical cell is."""
        return float(np.median(self.lengths / self.depths) / (1 + DEPTHS * self.space.degree))

    @property
    def advised(self) -> Array:
        """The thickness of cell that would do."""
        return self.depths * (self.space.degree / 2)

    def shown_by(self, states: Array) -> str | None:
        return self.message() if self.kinks(states).max() > KINK else None

    def message(self) -> str:
        worst = int((self.lengths / self.depths).argmax())
        return (
            f"The mesh is too coarse for the swing of the {repr(self.boundary)[1:-1]}, which dies "
            f"within one cell. With a period of about {self.period:.3g} it reaches a depth of "
            f"{self.depths[worst]:.2g}, but the cell near {self.where(worst)} is "
            f"{self.lengths[worst]:.2g} thick. Cells of {self.advised[worst]:.2g} would do. "
            + ADVICE
        )


def periods(
    boundaries: Sequence[Boundary], assembly: Assembly
) -> Iterator[tuple[Boundary, float, list[float]]]:
    """Each boundary whose data change in time, their typical period, and the time of any pulse."""
    for bc in boundaries:
        if all(assembler.steady for assembler in bc.drive):
            continue
        signal, vectors = _drive(bc, assembly)
        sizes = np.linalg.norm(vectors, axis=1)
        used = np.flatnonzero(sizes)
        if not len(used):
            continue
        signal = PiecewisePolynomial(signal.knots, signal.coefficients[..., used] * sizes[used])
        period = _period(signal, bc.gives_inflow)
        # The spectrum of a lone pulse depends on the length of the quiet time around it.
        duration, time = _strongest_change(signal, bc.gives_inflow)
        if PULSE * duration < (period or signal.T):
            yield bc, 2 * duration, [time]
        elif period:
            yield bc, period, []


def is_minor(bc: Boundary, others: Sequence[Boundary], assembly: Assembly) -> bool:
    """Whether its swing is known to be small beside the range of all held and ambient values."""
    if not bc.sets_level:
        return False
    ranges = {other: _levels(other, assembly) for other in others if other.sets_level}
    highest = max(levels.max() for levels in ranges.values())
    lowest = min(levels.min() for levels in ranges.values())
    return bool(np.ptp(ranges[bc], axis=0).max() < MINOR * (highest - lowest))


def _drive(bc: Boundary, assembly: Assembly) -> tuple[PiecewisePolynomial, Array]:
    """The value of a boundary condition, as a signal and a row of values for each component."""
    T = assembly.interval.T
    terms = [term for term in assembly.separated(bc.drive[0]) if term.cause is None]
    signals = [term.signal or PiecewisePolynomial.constant(T) for term in terms]
    vectors = np.vstack([term.vectors for term in terms]) if terms else np.zeros((0, 1))
    return PiecewisePolynomial.stack(T, signals), vectors


def _levels(bc: Boundary, assembly: Assembly) -> Array:
    """Its values at all its points, at 64 scattered times and within as many of its pieces."""
    signal, vectors = _drive(bc, assembly)
    middles = (signal.knots[:-1] + signal.widths / 2)[:: len(signal.widths) // 64 + 1]
    return (signal(np.append(middles, signal.T * weyl_sequence(0, 64))) @ vectors).real


def _strongest_change(signal: PiecewisePolynomial, flux: bool) -> tuple[float, float]:
    """The duration and the time of the change that moves a surface most; T if there is none.

    A change is the difference of the means over that duration after and before a knot, which is a
    coefficient of Haar's wavelet. Of durations with nearly the same effect, the longest counts.
    """
    T = signal.T
    widths = signal.widths
    marked = np.union1d(np.argsort(widths)[:32], np.argsort(-signal.suddenness())[:32])
    times = signal.knots[np.union1d(marked, marked + 1)]
    shortest = max(widths.min(), 1e-12 * T)
    durations = shortest * 2.0 ** np.arange(int(np.log2(T / shortest)) + 1)

    # The integral of the signal less its mean ends at zero, and so continues periodically.
    swing = signal.coefficients.copy()
    swing[:, 0] -= signal.mean()
    rises = swing * widths[:, None, None] / np.arange(1, signal.degree + 2)[:, None]
    starts = rises.sum(axis=1).cumsum(axis=0) - rises.sum(axis=1)
    integral = PiecewisePolynomial(signal.knots, np.concatenate([starts[:, None], rises], axis=1))
    changes = np.zeros((len(durations), len(times)))
    for row, duration in zip(changes, durations, strict=True):
        ends = integral((times - duration) % T) + integral((times + duration) % T)
        row[:] = np.linalg.norm(ends - 2 * integral(times), axis=1) / duration
    if changes.max() <= FLAT * np.abs(signal.coefficients).max():
        return T, 0.0
    # Under a flux, the surface of a half-space warms as the root of the duration.
    effects = changes.max(axis=1) * (np.sqrt(durations) if flux else 1)
    longest = np.flatnonzero(effects >= 0.75 * effects.max())[-1]
    return float(durations[longest]), float(times[changes[longest].argmax()])


def _period(signal: PiecewisePolynomial, flux: bool) -> float | None:
    """The period at the median of the power spectrum, or None if there is no swing."""
    # Each coefficient of a short piece gets eight samples, within limits on time and memory.
    wanted = 8 * (signal.degree + 1) * signal.T / np.quantile(signal.widths, 0.1)
    most = min(2**15, 2**18 / signal.count)
    count = 2 ** int(np.log2(max(min(wanted, most), 64)))
    values = signal((np.arange(count) + 0.5) * signal.T / count)
    parts = np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values
    power = (np.abs(np.fft.rfft(parts, axis=0)) ** 2).sum(axis=1)
    if power[1:].sum() <= FLAT**2 * power[0]:
        return None
    # Under a flux, the surface of a half-space swings as 1/√ω.
    total = np.cumsum(power[1:] / (np.arange(1, len(power)) if flux else 1))
    return signal.T / int(1 + np.searchsorted(total, total[-1] / 2))
