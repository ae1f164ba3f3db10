"""The filter of a scalar model, integrated on an adaptive grid."""
