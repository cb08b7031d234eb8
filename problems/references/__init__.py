"""Reference answers that share no code with any solver, and use neither JAX nor PyTorch."""

from .reference import NoReferenceError, Reference

__all__ = ["NoReferenceError", "Reference"]
