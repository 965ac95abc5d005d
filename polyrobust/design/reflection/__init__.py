"""Design by reflection vectors uses one simplex for the family, or else one for each plant."""
