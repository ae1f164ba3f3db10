"""The `particle` reference: independent runs far above the ladder, pooled, with their standard error."""
