"""Running the caller's function, so that no evaluation is lost or made twice."""
