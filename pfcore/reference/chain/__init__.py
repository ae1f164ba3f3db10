"""A filter held as masses on points: what finite states and the grid share."""
