"""The compiled particle filters: arrays in, arrays out."""
