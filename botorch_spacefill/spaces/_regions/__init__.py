"""The set of points that the constraints leave, and the parts into which it is divided."""
