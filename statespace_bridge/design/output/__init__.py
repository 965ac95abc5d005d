"""This package designs fixed-structure output feedback by nonsmooth optimisation."""
