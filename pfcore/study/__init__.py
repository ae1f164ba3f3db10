"""The validated study, its records and its plan."""
