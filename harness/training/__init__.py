"""Learning a controller's parameters through any solver, and the file that stores them."""

from .parameters import LearnedParameters, load_parameters

__all__ = ["LearnedParameters", "load_parameters"]
