"""Prints a recording's transcript as it is made: transcribe_client.py FILE [ADDRESS]

Interrupt it and run it again. The key finds the same job, which has gone on meanwhile.
"""

import hashlib
import sys
from pathlib import Path

import alkcall.sync


def show_progress(notice: alkcall.Notice) -> None:
    if notice.kind == "progress":
        print(f"{notice.done:.0f} of {notice.total:.0f} seconds", file=sys.stderr)


recording = Path(sys.argv[1]).read_bytes()
address = sys.argv[2] if len(sys.argv) > 2 else "127.0.0.1:7470"
with alkcall.sync.connect(address, reconnect=True) as conn:
    key = hashlib.sha256(recording).hexdigest()
    job = conn.start("audio/transcribe", {"recording": recording}, key=key)
    with job.items(on_notice=show_progress) as passages:
        for passage in passages:
            minutes, seconds = divmod(passage["start"], 60)
            print(f"{minutes}:{seconds:02} {passage['text']}")
