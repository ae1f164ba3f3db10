"""Tables, figures and a page of findings, from a summary alone."""
