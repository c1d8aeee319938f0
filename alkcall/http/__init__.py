"""HTTP as a way in. Routes translate, and `GatewayDispatch` does the rest."""
