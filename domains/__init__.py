"""Data sets, victim models, attacks and evaluations, one package for each kind of input."""
