"""Which h(x) and λ(x)? Rules choose a plan, and stabilization levels its variance."""
