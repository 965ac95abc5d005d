"""Linear matrix inequalities: conditions, scaling, and the one call to an SDP solver."""
