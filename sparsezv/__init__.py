"""Certified values, exact sampler variances and fast simulation for large Markov chains."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from sparsezv import measures
from sparsezv.api import curve, solve
from sparsezv.chain import Chain, Mission
from sparsezv.errors import InputError, SamplerError, SolveError, SparseZVError, SparseZVWarning
from sparsezv.exact.curves import distribution
from sparsezv.exact.gradient import gradient
from sparsezv.exact.solution import Solution
from sparsezv.exact.stationary import stationary
from sparsezv.io.formats import load, load_system, save
from sparsezv.linalg.minimal import minimal_solution
from sparsezv.linalg.perron import perron
from sparsezv.models.description import CommonCause, Component, Repair
from sparsezv.models.successors import explore
from sparsezv.models.system import System
from sparsezv.sampling import controls, estimators, proposals
from sparsezv.sampling.sampler import Sampler
