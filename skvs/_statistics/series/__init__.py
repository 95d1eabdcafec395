"""What does a series add to a curve? Its seasons, and its forecasts."""
