"""Turbulent flow around the Ahmed body, by slant angle: the paper's INS studies."""
