"""Predictions in other tools' formats."""
