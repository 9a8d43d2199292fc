"""How the variance of a function divides among its inputs."""
