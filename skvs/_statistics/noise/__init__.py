"""Is the noise clean and independent? If not, which rows count, and how are they correlated?"""
