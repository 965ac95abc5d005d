"""Design by reflection vectors: one simplex for the family, or else one for each member."""
