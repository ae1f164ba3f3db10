"""The particle filters of the papers, in discrete and in continuous time."""
