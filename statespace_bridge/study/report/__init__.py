"""These modules present the results of a study, as tables, figures and an HTML page."""
