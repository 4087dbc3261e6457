"""Tables of values over time: observations, their periods and their calendar."""
