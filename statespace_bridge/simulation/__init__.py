"""This package simulates a digital controller on linear and nonlinear plants."""
