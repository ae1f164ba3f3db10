"""Turns a function written for one particle into an expression graph, by running it on symbols."""
