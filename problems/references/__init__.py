"""Reference answers that share no code with any solver, and use neither JAX nor PyTorch."""

from .mistakes import Mistakes, candidate_mistakes
from .reference import NoReferenceError, Reference, inspected_members

__all__ = ["Mistakes", "NoReferenceError", "Reference", "candidate_mistakes", "inspected_members"]
