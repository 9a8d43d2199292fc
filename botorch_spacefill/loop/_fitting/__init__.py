"""From a loop's values to its estimate and interval."""
