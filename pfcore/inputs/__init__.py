"""Reading users' files and values, with errors that name the place."""
