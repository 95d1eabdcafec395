"""The distribution of a new y: its laws, and how their parameters follow the features."""
