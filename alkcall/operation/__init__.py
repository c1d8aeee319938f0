"""What an operation is: its spec, access rules, schemas, and the two kinds of handler."""
