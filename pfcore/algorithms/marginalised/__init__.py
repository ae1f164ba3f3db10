"""The Rao-Blackwellised particle filter, derived from the graphs of an ordinary model."""
