"""Output feedback of a fixed structure, by nonsmooth optimisation on the closed loop."""
