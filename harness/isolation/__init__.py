"""Run a function in a process that can hang, crash or be orphaned without harm."""

from .channel import Channel
from .process import IsolatedProcess, ProcessFailed, TimedOut

__all__ = ["Channel", "IsolatedProcess", "ProcessFailed", "TimedOut"]
