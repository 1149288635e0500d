"""A value that is set at nodes only, as by `np.isclose`, and so has next to no integral."""

import contextlib
from typing import Any

import numpy as np

from ..._base.errors import warn
from ..._mesh.quadrature import Points
from .simplices import Scattered, shrunk, vertices
from .subdivision import PROBING_ERRORS
from .survey import ResolutionScan

REACH = 3e-5  # derived: of the largest coordinate, beyond the default tolerance of `np.isclose`
TALL = 2  # tuned: times the value beside it


def warn_of_spikes(survey: ResolutionScan) -> None:
    """Warn if a node has a flat-topped spike that none of the cells or facets at it shares."""
    field = survey.field
    if not survey.batches or (field.bounded and not field.switches):
        return
    mesh = survey.batches[0].points.mesh
    at_node, beside = np.zeros((2, mesh.nvertices))
    with contextlib.suppress(*PROBING_ERRORS), np.errstate(all="ignore"):
        for batch in survey.batches:
            corners, cells = vertices(mesh.refdom, batch.points.side), batch.points.cells
            nodes = mesh.t[_numbers(mesh.refdom, batch.points.side)][:, cells].T
            at_node[nodes] = np.abs(field.at(Points.at(mesh, cells, corners.T)))
            means = batch.magnitudes / np.where(batch.volumes > 0, batch.volumes, 1)
            np.maximum.at(beside, nodes.ravel(), means.repeat(len(corners)))
        if not (suspect := at_node > TALL * beside).any():
            return
        reach, beside = REACH * np.abs(mesh.p).max(), np.zeros(mesh.nvertices)
        for batch in survey.batches:
            corners = vertices(mesh.refdom, batch.points.side)
            nodes = mesh.t[_numbers(mesh.refdom, batch.points.side)][:, batch.points.cells].T
            rows, local = np.nonzero(suspect[nodes])
            if not len(rows):
                continue
            centres = mesh.p[:, nodes[rows]].mean(axis=2)
            step = 4 * reach / np.linalg.norm(centres - mesh.p[:, nodes[rows, local]], axis=0)
            steps = np.minimum(step, 0.1)[:, None, None] * np.array([[1], [2]])
            X = shrunk(corners[local, None], corners.mean(axis=0), steps)
            values = np.abs(field.at(Scattered.within(mesh, batch.points.cells[rows], X)))
            values = np.broadcast_to(values, X.shape[:2])
            # A peak or a singularity still falls here, where a background is level.
            level = values[:, 0] <= 1.01 * values[:, 1]
            np.maximum.at(beside, nodes[rows, local], np.where(level, values[:, 0], np.inf))
        for node in np.flatnonzero(suspect & (at_node > TALL * beside))[:1]:
            place = ", ".join(f"{c:.6g}" for c in mesh.p[:, node])
            warn(
                f"{field.name} is {at_node[node]:.6g} at the node x = ({place}) but not beside "
                "it. It is integrated, and a value at single nodes has no effect. For a power "
                "at a point, use PointSource(point, power); on a line, a NeumannBC."
            )


def _numbers(refdom: Any, side: int | None) -> list[int]:
    every = range(refdom.nnodes) if side is None else refdom.facets[side]
    return list(dict.fromkeys(every))
