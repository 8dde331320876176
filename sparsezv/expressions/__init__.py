"""Expressions over states and constants, as properties and component models write them.

They are parsed into a tree and evaluated by this package, never by Python.
"""
