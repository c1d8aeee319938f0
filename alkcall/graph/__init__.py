"""Other nodes' operations: importing them, routing to them, and surviving their loss."""
