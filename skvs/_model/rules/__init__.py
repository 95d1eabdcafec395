"""Which h(x) and λ(x)? The papers' rules, and what all routes share in stabilizing a variance."""
