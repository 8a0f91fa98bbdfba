"""Turbulent flow around the Ahmed body, with the slant angle as parameter: the paper's INS studies."""
