"""The least-squares model. `states` declares its variables, and the other files its factors."""
