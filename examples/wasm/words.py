"""A subscription: {"text": "a bb"} gives {"word": "a", "length": 1}, and so on.

componentize-py -d ../../wit -w operation componentize words -o words.wasm
"""

import json
import time

import wit_world
from wit_world.imports import call, host


class WitWorld(wit_world.WitWorld):
    def run(self) -> None:
        request = json.loads(call.input())
        if not isinstance(request, dict) or not isinstance(request.get("text"), str):
            call.set_error("INVALID_INPUT", 'give {"text": "some words"}', "")
            return
        words = request["text"].split()
        call.log(call.Level.INFO, f"{len(words)} words")
        for word in words:
            if request.get("raw"):
                code = host.emit_chunk(word.encode())
            else:
                code = call.emit_item(json.dumps({"word": word, "length": len(word)}))
            if code == -1:  # Served as a query, so there is one answer and no stream.
                call.set_result(json.dumps(words))
            if code < 0:
                return
            time.sleep(request.get("pause", 0))
