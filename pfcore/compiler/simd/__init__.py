"""Vector code: expression graphs and random streams as loops over whole registers."""
