"""A regular package, because BoFire installs one named `tests` that would otherwise hide it."""
