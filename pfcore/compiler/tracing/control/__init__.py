"""Trace loops, `is`, `try` and subscripts.

A symbol cannot intercept these, so they are rewritten as calls.
"""
