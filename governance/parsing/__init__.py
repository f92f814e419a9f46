"""Takes texts and results apart into words, values and fields, in any language."""
