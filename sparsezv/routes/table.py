"""The routes. The cheapest attempt goes first, and among equal ones the first that is listed."""

from .build import Build
from .fixed_times import FixedTimes
from .independent.route import DecisionDiagram, IndependentParts
from .route import Route
from .truncate import Truncate

ROUTES: tuple[type[Route], ...] = (
    DecisionDiagram,
    FixedTimes,
    Build,
    IndependentParts,
    Truncate,
)
