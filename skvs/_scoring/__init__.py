"""Local scoring: a regressor fitted again and again, on the scale of a link."""
