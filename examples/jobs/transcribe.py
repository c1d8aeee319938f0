"""Transcribes a WAV file with OpenAI's Whisper, and reports its progress.

    pip install torch transformers
    alkcall serve examples/jobs/transcribe.py --jobs jobs.db
    python examples/jobs/transcribe_client.py meeting.wav

The first start downloads the model. WHISPER_MODEL names another one, or a folder that holds one.
"""

import io
import os
import wave
from collections.abc import Iterator
from typing import TypedDict

import numpy as np
from transformers import WhisperForConditionalGeneration, WhisperProcessor

from alkcall import CallError, Item, OperationContext, OperationRegistry

ops = OperationRegistry()

RATE = 16_000  # Whisper's samples a second
WINDOW = 30  # The seconds that it hears at once. A word on the border of two may be misheard.


class Passage(TypedDict):
    start: int
    text: str


@ops.resource
def whisper() -> Iterator[tuple[WhisperProcessor, WhisperForConditionalGeneration]]:
    name = os.environ.get("WHISPER_MODEL", "openai/whisper-tiny")
    model = WhisperForConditionalGeneration.from_pretrained(name)
    yield WhisperProcessor.from_pretrained(name), model


def opened(recording: bytes) -> wave.Wave_read:
    try:
        sound = wave.open(io.BytesIO(recording))  # noqa: SIM115
    except (wave.Error, EOFError):
        raise CallError("INVALID_INPUT", "the recording is not a WAV file") from None
    if sound.getsampwidth() != 2 or sound.getframerate() < 8000:
        raise CallError("INVALID_INPUT", "the recording must have 16 bits, and 8 kHz or more")
    return sound


def text_of(frames: bytes, channels: int, rate: int, language: str) -> str:
    processor, model = whisper.value
    whole = len(frames) // (2 * channels) * channels
    samples = np.frombuffer(frames, "<i2", whole).reshape(-1, channels).mean(axis=1) / 2**15
    samples = np.interp(np.arange(0, len(samples), rate / RATE), np.arange(len(samples)), samples)
    features = processor(samples, sampling_rate=RATE, return_tensors="pt").input_features
    tokens = model.generate(features, language=language, task="transcribe")
    return processor.batch_decode(tokens, skip_special_tokens=True)[0].strip()


@ops.subscription("audio/transcribe", concurrency=1, resumable=True)
def transcribe(ctx: OperationContext, recording: bytes, language: str = "en") -> Iterator[Passage]:
    """One passage for each 30 seconds. If this worker dies, another goes on from the last."""
    with opened(recording) as sound:
        rate, cursor = sound.getframerate(), ctx.resume_from or "0"
        if not cursor.isdecimal():
            raise CallError("INVALID_INPUT", "a cursor is a number of seconds")
        start, length = int(cursor), sound.getnframes() / rate
        sound.setpos(min(start * rate, sound.getnframes()))
        while frames := sound.readframes(WINDOW * rate):
            ctx.progress(start, length, "seconds")
            text = text_of(frames, sound.getnchannels(), rate, language)
            yield Item(Passage(start=start, text=text), cursor=str(start + WINDOW))
            start += WINDOW
        ctx.progress(length, length, "seconds")
