"""The Python front door. Its public names are exported by `pfcore` itself."""
