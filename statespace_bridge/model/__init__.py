"""Systems, state feedback, nonlinear plants, and realisations of transfer functions."""
