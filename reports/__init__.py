"""The stored result format, and the tables, plots and pages made from it."""

from ._publish import print_summary, write_report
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
    "print_summary",
    "save",
    "write_report",
]
