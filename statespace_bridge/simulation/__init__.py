"""Sampled-data simulation, of linear and nonlinear plants."""
