"""From the fitted GPs to an estimate of the integral, and how far to trust it."""
