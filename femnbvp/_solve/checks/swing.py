"""A boundary value whose swing in time dies within the first cell.

A wave of angular frequency ω falls by a factor e over the depth √(2 · diffusion / (capacity · ω))
(Carslaw and Jaeger, Conduction of Heat in Solids, section 2.6).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array
from ..._coefficients.parse import time_signal
from ..._equations.base import Discretisation
from ..._equations.boundary import Boundary, Dirichlet, Natural
from ..._equations.coefficients import Coefficients
from ..._fem.facets import by_side
from ..._mesh.quadrature import Points, side_rule
from ..._time.piecewise import Interval, PiecewisePolynomial
from ..._time.sampling import weyl_sequence
from .layers import ADVICE, FLAT, KINK, CoarseCells, along, lengths_along

# Tuned, and held by tests/solve/test_resolution.py. A cell of degree p that is over 1 + DEPTHS · p
# depths thick misses the wave by a tenth or more, and one of p / 2 depths by 2% at most.
DEPTHS = 1.5
LEAST_AREA = 0.25  # tuned: the share of the boundary that must lie on such cells
MINOR, LEVELS = 0.05, 64  # tuned: a share of the data's range, and the times to find that from
# Tuned: samples of the data for each of their coefficients, the most in time, and the most in all.
SAMPLES, MOST_TIMES, MOST_VALUES = 4, 1 << 15, 1 << 18


@dataclass(frozen=True, eq=False)
class ThermalWave(CoarseCells):
    boundary: Boundary
    period: float
    depths: Array

    @classmethod
    def of(cls, bc: Boundary, period: float, coefficients: Coefficients) -> ThermalWave | None:
        space, parts = bc.space, []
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
    boundaries: list[Boundary], discrete: Discretisation, interval: Interval
) -> Iterator[tuple[Boundary, float]]:
    """Each boundary whose data change in time, with the typical period of its swing."""
    moving = discrete.signal.time_dependent
    for bc in boundaries:
        if bc.varying and isinstance(bc, Natural):
            value = bc.varying[-1]
            times = [term.time for term in value.terms if term.time is not None]
            signals = [time_signal(time, interval, value.name) for time in times]
            signal, sizes = PiecewisePolynomial.stack(interval.T, signals), np.ones(len(times))
        elif moving.any() and _depends_on_time(bc):
            rows = discrete.lifts if isinstance(bc, Dirichlet) else discrete.loads
            dofs = bc.dofs if isinstance(bc, Dirichlet) else _dofs_on(bc)
            signal, sizes = discrete.signal, np.linalg.norm(rows[:, dofs], axis=1) * moving
        else:
            continue
        if sizes.any() and (period := _period(signal, sizes, isinstance(bc, Natural))):
            yield bc, period


def is_minor(bc: Boundary, others: list[Boundary], discrete: Discretisation) -> bool:
    """Whether its swing is known to be small beside the range of all held and ambient values."""
    signal = discrete.signal
    middles = (signal.knots[:-1] + signal.widths / 2)[:: len(signal.widths) // LEVELS + 1]
    factors = signal(np.append(middles, signal.T * weyl_sequence(0, LEVELS)))

    def levels(bc: Boundary) -> Array:
        if isinstance(bc, Dirichlet):
            return np.asarray((factors @ discrete.lifts[:, bc.dofs]).real)
        if isinstance(bc, Natural) and bc.transfer and (conductance := bc.weights[0].sum()):
            inflows = discrete.loads[:, _dofs_on(bc)].sum(axis=1, keepdims=True)
            return np.asarray((factors @ inflows / conductance).real)
        return np.zeros((len(factors), 0))

    own = levels(bc)
    return bool(
        own.size and np.ptp(own, axis=0).max() < MINOR * np.ptp(np.hstack([*map(levels, others)]))
    )


def _depends_on_time(bc: Boundary) -> bool:
    terms = (term for assembler in bc.assemblers for term in assembler.terms)
    return any(term.time is not None or term.field.time_dependent for term in terms)


def _dofs_on(bc: Boundary) -> Array:
    assert isinstance(bc, Natural)
    (trace,) = bc.traces
    return np.unique(trace.indices[np.abs(trace.data) > FLAT])


def _period(signal: PiecewisePolynomial, sizes: Array, flux: bool) -> float | None:
    """That of the median of the power spectrum, or None if there is no swing."""
    used = np.flatnonzero(sizes)
    signal = PiecewisePolynomial(signal.knots, signal.coefficients[..., used] * sizes[used])
    most = min(MOST_TIMES, MOST_VALUES / len(sizes))
    wanted = SAMPLES * (signal.degree + 1) * signal.T / np.quantile(signal.widths, 0.1)
    count = 2 ** int(np.log2(max(min(2 * wanted, most), 64)))
    values = signal((np.arange(count) + 0.5) * signal.T / count)
    parts = np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values
    power = (np.abs(np.fft.rfft(parts, axis=0)) ** 2).sum(axis=1)
    if power[1:].sum() <= FLAT**2 * power[0]:
        return None
    # Under a flux, the surface of a half-space swings as 1/√ω.
    total = np.cumsum(power[1:] / (np.arange(1, len(power)) if flux else 1))
    return signal.T / int(1 + np.searchsorted(total, total[-1] / 2))
