"""How does each kind of data get its fit? One route for curves, and three for tables."""
