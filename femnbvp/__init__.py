"""Parabolic finite-element problems with a condition over time, solved exactly in time."""

from ._adapt.adapt import adapt
from ._adapt.refine import refine
from ._api import solve
from ._base.errors import AccuracyWarning, ConvergenceError, IllPosedError, InputError
from ._base.parameters import Constant
from ._base.unknown import Unknown
from ._conditions import InitialValue, NonlocalCondition, TimeAverage, TimePeriodic
from ._equations.diffusion import DiffusionEquation
from ._equations.matrix import MatrixEquation
from ._equations.terms.boundaries.contact import ContactBC
from ._equations.terms.boundaries.dirichlet import DirichletBC
from ._equations.terms.boundaries.neumann import NeumannBC
from ._equations.terms.boundaries.periodic import PeriodicBC
from ._equations.terms.boundaries.radiation import RadiationBC
from ._equations.terms.boundaries.robin import RobinBC
from ._equations.terms.cells.phase_change import PhaseChange
from ._equations.terms.cells.powers import PointSource, Total
from ._equations.weak import WeakEquation
from ._inverse.infer import infer
from ._inverse.posterior import Posterior
from ._inverse.source import recover_source
from ._io.read import read_mesh
from ._mesh.constructors import (
    BoxMesh,
    IntervalMesh,
    RectangleMesh,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
)
from ._methods.expansion.method import Expansion
from ._methods.krylov.method import Krylov
from ._results.function import Function
from ._results.history import History
from ._results.interpolate import errornorm, interpolate
from ._results.reading import read_function, read_solution
from ._results.solution import Solution
from ._spaces import FunctionSpace, VectorFunctionSpace
from ._time.samples import Samples
from ._time.series import TimeSeries

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "BoxMesh",
    "Constant",
    "ContactBC",
    "ConvergenceError",
    "DiffusionEquation",
    "DirichletBC",
    "Expansion",
    "Function",
    "FunctionSpace",
    "History",
    "IllPosedError",
    "InitialValue",
    "InputError",
    "IntervalMesh",
    "Krylov",
    "MatrixEquation",
    "NeumannBC",
    "NonlocalCondition",
    "PeriodicBC",
    "PhaseChange",
    "PointSource",
    "Posterior",
    "RadiationBC",
    "RectangleMesh",
    "RobinBC",
    "Samples",
    "Solution",
    "TimeAverage",
    "TimePeriodic",
    "TimeSeries",
    "Total",
    "UnitCubeMesh",
    "UnitIntervalMesh",
    "UnitSquareMesh",
    "Unknown",
    "VectorFunctionSpace",
    "WeakEquation",
    "adapt",
    "errornorm",
    "infer",
    "interpolate",
    "read_function",
    "read_mesh",
    "read_solution",
    "recover_source",
    "refine",
    "solve",
]
