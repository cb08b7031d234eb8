"""The problems that ship with mpcbench. Each module lists its own in `PROBLEMS`."""
