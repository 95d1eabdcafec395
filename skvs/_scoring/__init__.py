"""Families: the likelihood of counts, amounts and classes, and fits on the scale of a link."""
