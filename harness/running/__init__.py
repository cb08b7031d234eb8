"""Measuring cases: a process for each, judged from outside it, and stored as they finish."""
