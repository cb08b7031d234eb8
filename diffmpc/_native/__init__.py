"""Native CPU code: a Riccati kernel, and a compiler that fuses a whole solve around it."""

from .compiler import fuse
from .graph import Unsupported
from .riccati import factor, sweep
from .runtime import available

__all__ = ["Unsupported", "available", "factor", "fuse", "sweep"]
