"""The compiler, which traces Python into expression graphs and turns those into vectorised machine code."""
