"""`OperationRegistry`, with its resources and discovery."""
