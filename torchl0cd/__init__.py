"""Best-k feature selection in PyTorch: l0 solvers, sparse heads and real pruning."""

from ._linear.fit import fit_linear
from ._linear.path import fit_path
from ._linear.results import LinearFit, LinearPath
from ._linear.selection import Selection, select_k, selection_frequency
from ._solvers.approximations import Block
from ._solvers.classify import Certificate, classify_minimum
from ._solvers.driver import Result
from ._solvers.minimize import iht, minimize
from ._solvers.objectives import LeastSquares, Logistic
from ._solvers.parameters import minimize_parameters

__version__ = "0.1.0"
