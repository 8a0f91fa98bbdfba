"""Runs that were meshed one by one: one mesh moved onto their walls, and their fields on it."""
