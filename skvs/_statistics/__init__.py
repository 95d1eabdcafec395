"""Which models of the trend, the noise and a new y do the routes share?"""
