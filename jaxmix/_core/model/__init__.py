"""The parts of a model: its table of parameters, its components, and their membership."""
