"""A transmission company that invests for profit."""
