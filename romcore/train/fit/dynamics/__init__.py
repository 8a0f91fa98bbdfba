"""Fitting a model that solves the solver's own equations, and so needs no defect."""
