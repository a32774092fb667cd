"""How good the searchers' results are."""
