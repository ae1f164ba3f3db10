"""The figures. Each is a function from a summary to a `Sheet`, or to None where it has nothing to show."""
