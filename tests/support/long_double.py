"""Finite elements assembled, and solved exactly in time, in long double.

Nothing here shares code or method with the package. The inputs are further unknowns of one linear
system, whose exponential is found by squaring. The matrices are assembled here too, since across
a large contrast their rounding to double precision already moves the solution.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

LONG = np.longdouble
AVAILABLE = np.finfo(LONG).eps < 1e-18
STEPS = 64  # knots are multiples of T / STEPS


def product(left, right):
    """left @ right through BLAS: the leading 22 bits of both multiply without rounding.

    Ozaki, Ogita, Oishi and Rump, Numer. Algorithms 59 (2012) 95–118.
    """
    if left.dtype == right.dtype == float:
        return left @ right

    def split(matrix, axis):
        rounded = matrix.astype(float)
        big = np.ldexp(1.5, np.frexp(np.abs(rounded).max(axis, keepdims=True))[1] + 31)
        head = (rounded + big) - big
        return head, (matrix - head).astype(float), rounded

    (a, a_tail, _), (b, b_tail, whole) = split(left, 1), split(right, 0)
    return (a @ b).astype(LONG) + (a @ b_tail + a_tail @ whole)


def solved(matrix, right):
    """matrix⁻¹ right, by iterative refinement."""
    factors, solution = linalg.lu_factor(matrix.astype(float)), np.zeros_like(right)
    for _ in range(4):
        solution += linalg.lu_solve(factors, (right - product(matrix, solution)).astype(float))
    return solution


def assembled(basis, diffusion=0.0, velocity=None, reaction=0.0):
    """∫ diffusion ∇u·∇v + (velocity·∇u − reaction u) v on simplices, with values for each cell."""
    shapes = [basis.elem.lbasis(basis.X.astype(LONG), i) for i in range(basis.Nbfun)]
    values, slopes = (np.array(part, LONG) for part in zip(*shapes, strict=True))
    gradients = np.einsum("rdc,irq->cidq", basis.mapping.invDF(basis.X)[..., 0], slopes)
    dx = basis.dx.astype(LONG)
    local = np.einsum("cq,cidq,cjdq->cij", np.c_[diffusion] * dx, gradients, gradients)
    local -= np.einsum("cq,iq,jq->cij", np.c_[reaction] * dx, values, values)
    if velocity is not None:
        local += np.einsum(
            "cq,iq,cjq->cij", dx, values, np.einsum("dc,cjdq->cjq", velocity, gradients)
        )
    matrix, dofs = np.zeros((basis.N, basis.N), LONG), basis.element_dofs.T
    np.add.at(matrix, (dofs[:, :, None], dofs[:, None, :]), local)
    return matrix


@dataclass
class Input:
    """s = level + a, where (a, b)' = generator (a, b), set anew at the steps in `resets`."""

    level: float = 1.0
    generator: tuple = ((0, 0), (0, 0))
    resets: dict = field(default_factory=dict)


def trajectory(M, K, forcing, rule, T):
    """Times that resolve the layer after each knot, and u there.

    `forcing` lists (input, load, load that goes with s'). `rule` is an `oracle.Rule` that looks at
    0 and at T over powers of two. T has few bits, so that all these times are exact. The
    precision is that of M.
    """
    real = M.dtype.type
    n, units = len(M), np.exp2(-np.round(np.log2(np.diag(M).astype(float)) / 2))
    M, K = (matrix * np.outer(units, units) for matrix in (M, K))
    size = n + 1 + 2 * len(forcing)
    # The unknowns are z = u − M⁻¹ Σ s rate_load, which is continuous, then 1, then each (a, b).
    G, loads = np.zeros((size, size), real), np.zeros((2, n, size), real)
    for i, (signal, *both) in enumerate(forcing):
        a = n + 1 + 2 * i
        G[a : a + 2, a : a + 2] = signal.generator
        loads[:, :, a] = units * np.array(both)
        loads[:, :, n] += signal.level * loads[:, :, a]
    output = np.eye(n, size, dtype=real)
    output[:, n:] = solved(M, loads[1][:, n:])
    G[:n] = solved(M, loads[0] - product(K, output))
    # Inputs in the units of u, so that neither drowns the other in a product.
    scales = np.ones(size, real)
    reach = max(np.abs(G[:n, :n]).max(), 1 / T)
    scales[n:] = np.exp2(np.frexp(float(reach / (np.abs(G[:n, n:]).max() or reach)))[1] - 1.0)
    G, output = G * scales / scales[:, None], output * scales
    changes, integrals = _squarings(G, T, rule.decay if rule.weight else None)
    step = int(np.log2(STEPS))

    def march(start):
        states = [np.concatenate([start, [1], np.zeros(size - n - 1)]) / scales]
        for k in range(STEPS):
            for i, (signal, *_) in enumerate(forcing):
                if k in signal.resets:
                    states[k][n + 1 + 2 * i : n + 3 + 2 * i] = signal.resets[k] / scales[n]
            states.append(states[k] + changes[step] @ states[k])
        return np.array(states)

    # An integral hardly sees fast modes. Where it is zero, so is (1 + T M⁻¹K) times it, which does
    # see them, and which integration by parts gives without a product with K.
    by_parts = rule.weight and not rule.at and not rule.target.any()
    if by_parts:
        first, last = real(rule.weight) * np.exp(real(rule.decay) * T * np.arange(2))
        direct = solved(M, loads[0][:, n:]) * scales[n:]

    def condition(states):
        looked = np.eye(n, size) if rule.periodic else output
        value = sum(c * looked @ states[round(t / T * STEPS)] for t, c in rule.at.items())
        if rule.weight:
            weights = real(rule.weight) * np.exp(real(rule.decay) * T * np.arange(STEPS) / STEPS)
            integral = integrals[step] @ (weights @ states[:-1])
            value = value + output @ integral
        if by_parts:
            ends = last * states[-1] - first * states[0] - real(rule.decay) * integral
            value = value - T * (ends[:n] - direct @ integral[n:])
        return value

    response = sum(rule.at.values()) * np.eye(size, dtype=real)
    response += sum(c * changes[round(np.log2(T / t))] for t, c in rule.at.items() if t)
    if rule.weight:
        response += real(rule.weight) * integrals[0]
    if by_parts:
        ends = last * changes[0] + (last - first) * np.eye(size, dtype=real)
        response -= T * (ends - real(rule.decay) * response)
    start = np.zeros(n, real)
    for _ in range(2):
        missing = rule.target.astype(real) / units - condition(march(start))
        start += solved(response[:n, :n], missing[:, None])[:, 0]
    states = march(start)
    if rule.periodic:
        states[-1] = states[0]
    times, rows = [T * np.arange(STEPS + 1) / STEPS], [states]
    knots = np.array(sorted({0, *(k for signal, *_ in forcing for k in signal.resets)}))
    for level in range(step + 1, min(len(changes), 40)):
        times.append(T * (knots / STEPS + 0.5**level))
        rows.append(states[knots] + states[knots] @ changes[level].T)
    return np.concatenate(times), product(np.vstack(rows), output.T) * units


def _squarings(G, T, decay):
    """exp(hG) − 1 and ∫₀ʰ exp(decay t) exp(tG) dt, for h = T, T/2, T/4, …"""
    levels = int(np.log2(max(float(np.abs(G).sum(axis=1).max() * T), 8.0))) + 10
    h, identity = G.dtype.type(T) / 2**levels, np.eye(len(G), dtype=G.dtype)

    def phi(matrix):
        series = identity + matrix / 6
        for j in range(5, 1, -1):
            series = identity + product(matrix, series) / j
        return series

    changes = [product(h * G, phi(h * G))]
    integrals = [] if decay is None else [h * phi(h * (G + float(decay) * identity))]
    for _ in range(levels):
        if integrals:
            later = integrals[-1] + product(changes[-1], integrals[-1])
            integrals.append(integrals[-1] + np.exp(decay * h) * later)
        changes.append(2 * changes[-1] + product(changes[-1], changes[-1]))
        h *= 2
    return changes[::-1], integrals[::-1]
