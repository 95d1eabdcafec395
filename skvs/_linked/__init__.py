"""Fits on the scale of a link, under the likelihood of a family or of classes."""
