"""The goal of `bayes_quad`: where its points go, and its estimate of the integral."""
