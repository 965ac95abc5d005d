"""One state-space system, and the models that give one for some parameters."""
