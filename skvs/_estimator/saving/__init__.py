"""What does a pickle hold, and how do older ones open?"""
