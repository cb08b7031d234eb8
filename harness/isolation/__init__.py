"""Run a function in a process that can hang, crash or be orphaned without harm."""

from .channel import Channel
from .nursery import Nursery
from .process import IsolatedProcess, ProcessFailed, TimedOut

__all__ = ["Channel", "IsolatedProcess", "Nursery", "ProcessFailed", "TimedOut"]
