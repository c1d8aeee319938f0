from alkcall import OperationRegistry, from_openapi


def document(paths, **more):
    return {"openapi": "3.1.0", "info": {"title": "t", "version": "1"}, "paths": paths, **more}


def answering(*kinds, **more):
    return {"operationId": "op", "responses": {"200": {"content": {k: {} for k in kinds}}}, **more}


def imported(source, base_url="http://127.0.0.1:9", **options):
    ops = OperationRegistry()
    for registration in from_openapi(
        source, namespace="api", base_url=base_url, export=True, **options
    ):
        ops.register(registration)
    return ops


def types(ops):
    return {spec.name[4:]: spec.op_type for spec in ops.specs() if spec.namespace == "api"}


async def outcomes(ops, name="api/op", input=None):
    async with ops.invoke_streaming(name, input) as stream:
        return [envelope.error or envelope.output async for envelope in stream]
