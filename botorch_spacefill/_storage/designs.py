"""Opens the designs that earlier releases stored."""

MOVED: dict[str, dict[str, str]] = {
    # Python imports a module's packages first, so the former packages are listed too.
    "designs": {},
    "designs._exchange": {},
    "designs._design": {"algorithms": "Design"},
    "designs._equilibrium": {"algorithms": "EquilibriumMeasure"},
    "designs._exchange.equilibrium": {"algorithms": "EquilibriumMeasure"},
    "designs._spectral": {"algorithms": "SpectralModel"},
    "designs._spectral.model": {"algorithms": "SpectralModel"},
    "designs._spectral.basis": {"algorithms._eigenbasis": "Factor TensorBasis"},
    "designs._spectral_basis": {"algorithms._eigenbasis": "Factor TensorBasis"},
}
LEFT: dict[str, dict[str, str]] = {}
