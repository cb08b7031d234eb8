"""Learning a controller's parameters through any solver, and the file that stores them."""

from .parameters import LearnedParameters, check_destination, load_parameters, save_parameters

__all__ = ["LearnedParameters", "check_destination", "load_parameters", "save_parameters"]
