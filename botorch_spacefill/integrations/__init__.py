"""Initial designs for other optimisers. Import ``.ax`` or ``.optuna``; each needs its extra."""
