"""What do the data say of noise, density, curvature and risk?"""
