"""The front door: designs that need no tuning."""
