"""The accelerator: it traces Python to expression graphs, and compiles those to vector code."""
