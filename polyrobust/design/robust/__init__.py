"""`robust_design` finds a controller of fixed order, with no convex approximation of the region."""
