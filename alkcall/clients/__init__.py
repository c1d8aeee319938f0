"""The state machine's blocking and asyncio drivers. They load trio only if they must."""
