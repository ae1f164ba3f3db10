"""Compile expression graphs into loops that work on several particles at once (SIMD)."""
