"""What can be told of a model and a record with no filter: bounded weights, and moments that exist."""
