"""A model's methods as expression graphs."""
