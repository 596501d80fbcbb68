"""Pure: a scheme, its flows and its levels in, a plan out."""
