"""The stored result format, and the tables, plots and pages made from it."""

from .results import Accuracy, Machine, Results, Row, Run, Sizes, merge
from .storage import ResultsError, load, save

__all__ = [
    "Accuracy",
    "Machine",
    "Results",
    "ResultsError",
    "Row",
    "Run",
    "Sizes",
    "load",
    "merge",
    "save",
]
