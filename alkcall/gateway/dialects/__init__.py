"""Routes that imitate other systems' HTTP and WebSocket APIs, so that their clients work here.

Each dialect translates its requests into calls of `GatewayDispatch`. Start at `common.Dialect`, and
then `tensorwasm`, the smallest. A dialect may use the rest of `gateway` and the layers below.
"""
