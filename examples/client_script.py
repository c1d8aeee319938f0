"""Call examples/ops.py from a plain script: python examples/client_script.py ADDR"""

import sys

import alkcall

with alkcall.sync.connect(sys.argv[1]) as conn:
    print(conn.call("math/add", {"a": 1, "b": 2}))
    with conn.subscribe("log/tail", {"count": 3}) as lines:
        for line in lines:
            print(line)
