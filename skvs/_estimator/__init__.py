"""How does it behave in scikit-learn? Parameters, checks of the input, units and pickles."""
