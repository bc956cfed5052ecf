"""Compares the codec with libvo-amrwbenc and libopencore-amrwb by PESQ. scripts/speech-quality runs this.

Usage: quality.py FILTER [--tuning] [MODE...]
"""

import ctypes
import random
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from glob import glob
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pesq import pesq  # type: ignore[import-untyped]
from scipy.signal import resample_poly  # type: ignore[import-untyped]

Samples = NDArray[np.int16]

PROMPTS = "/usr/share/asterisk/sounds"
SPHINX = "/usr/share/pocketsphinx/test/data"
# The codec's choices were made with the first voices, and the figures are given for the others.
TUNING_VOICES = [f"{PROMPTS}/en_US_f_Allison/vm-*.g722", f"{SPHINX}/cards/*.wav", f"{SPHINX}/librivox/*.wav"]
REPORTED_VOICES = [
    f"{PROMPTS}/fr_CA_f_June/vm-*.g722",
    f"{PROMPTS}/ru_RU_f_IvrvoiceRU/vm-*.g722",
    f"{PROMPTS}/it_IT_m_Carlo/vm-*.g722",
    "/usr/share/codec2/raw/speech_orig_16k.wav",
    f"{SPHINX}/*.raw",
]
SECONDS_PER_VOICE = 24
SECONDS_PER_SCORE = 8
# -26 dBov, and noise 30 dB below it for DTX to describe.
LEVEL = 1642.0
NOISE_LEVEL = 52.0
LOSS = 0.03
MOST_PESQ_LOST = 0.1
MOST_DECIBELS = 1.0

MAGIC = b"#!AMR-WB\n"
FRAME_OCTETS = [18, 24, 33, 37, 41, 47, 51, 59, 61, 6, 0, 0, 0, 0, 1, 1]
SPEECH_LOST = bytes([14 << 3 | 4])


class Trial(NamedTuple):
    mode: int
    rate: int
    condition: str


class Score(NamedTuple):
    """For each voice."""

    pesq: NDArray[np.float64]
    decibels: NDArray[np.float64]


def run(command: list[str], given: bytes = b"") -> bytes:
    return subprocess.run(command, input=given, capture_output=True, check=True).stdout


def ffmpeg(source: list[str], given: bytes = b"") -> Samples:
    return np.frombuffer(run(["ffmpeg", *source, "-f", "s16le", "-ar", "16000", "-ac", "1", "-"], given), np.int16)


def rounded(signal: NDArray[np.float64]) -> Samples:
    return np.clip(np.round(signal), -32768, 32767).astype(np.int16)


def resampled(speech: Samples, rate: int, wanted: int) -> Samples:
    return rounded(resample_poly(speech.astype(float), wanted, rate))


@cache
def voice(pattern: str) -> Samples:
    """The recordings at one level, with half a second between them."""
    parts: list[NDArray[np.float64]] = []
    for path in sorted(glob(pattern)):
        if sum(map(len, parts)) < SECONDS_PER_VOICE * 16000:
            recording = ffmpeg([*(["-f", "s16le", "-ar", "16000"] if path.endswith(".raw") else []), "-i", path])
            parts += [recording * (LEVEL / np.std(recording)), np.zeros(8000)]
    whole = np.concatenate(parts)[: SECONDS_PER_VOICE * 16000]
    return rounded(whole[: len(whole) // 320 * 320])


def spoken(pattern: str, trial: Trial) -> Samples:
    speech = voice(pattern).astype(float)
    if trial.condition == "DTX":
        noise = np.convolve(np.random.default_rng(1).normal(size=len(speech)), 0.8 ** np.arange(32), "same")
        speech += noise * (NOISE_LEVEL / np.std(noise))
    return resampled(rounded(speech), 16000, trial.rate)


def their_encoder(speech: Samples, trial: Trial) -> bytes:
    library = ctypes.CDLL("libvo-amrwbenc.so.0")
    library.E_IF_init.restype = ctypes.c_void_p
    state, room, frames = ctypes.c_void_p(library.E_IF_init()), ctypes.create_string_buffer(64), [MAGIC]
    for frame in resampled(speech, trial.rate, 16000).reshape(-1, 320):
        length = library.E_IF_encode(state, trial.mode, frame.tobytes(), room, int(trial.condition == "DTX"))
        frames.append(room.raw[:length])
    library.E_IF_exit(state)
    return b"".join(frames)


def our_encoder(speech: Samples, trial: Trial) -> bytes:
    dtx = ["dtx"] if trial.condition == "DTX" else []
    return run([sys.argv[1], "encode", str(trial.rate), str(trial.mode), *dtx], speech.tobytes())


def split(stream: bytes) -> list[bytes]:
    frames, start = [], len(MAGIC)
    while start < len(stream):
        frames.append(stream[start : start + FRAME_OCTETS[stream[start] >> 3 & 15]])
        start += len(frames[-1])
    return frames


def their_decoder(stream: bytes, rate: int) -> Samples:
    library = ctypes.CDLL("libopencore-amrwb.so.0")
    library.D_IF_init.restype = ctypes.c_void_p
    state, room, frames = ctypes.c_void_p(library.D_IF_init()), ctypes.create_string_buffer(640), []
    for frame in split(stream):
        library.D_IF_decode(state, frame.ljust(64, b"\0"), room, 0)
        frames.append(room.raw)
    library.D_IF_exit(state)
    return resampled(np.frombuffer(b"".join(frames), np.int16), 16000, rate)


def ffmpegs_decoder(stream: bytes, rate: int) -> Samples:
    return resampled(ffmpeg(["-c:a", "amrwb", "-f", "amr", "-i", "-"], stream), 16000, rate)


def our_decoder(stream: bytes, rate: int) -> Samples:
    return np.frombuffer(run([sys.argv[1], "decode", str(rate)], stream), np.int16)


def score(trial: Trial, encoder: Callable[[Samples, Trial], bytes], decoder: Callable[[bytes, int], Samples]) -> Score:
    """Every codec loses the same frames."""
    marks, levels, chance = [], [], random.Random(1)
    for pattern in TUNING_VOICES if "--tuning" in sys.argv else REPORTED_VOICES:
        said = spoken(pattern, trial)
        frames, of_voice = split(encoder(said, trial)), []
        for _ in range(3 if trial.condition == "loss" else 1):
            kept = [SPEECH_LOST if trial.condition == "loss" and chance.random() < LOSS else it for it in frames]
            heard = decoder(MAGIC + b"".join(kept), trial.rate)
            count = max(1, len(said) // (SECONDS_PER_SCORE * trial.rate))
            for pair in zip(np.array_split(said, count), np.array_split(heard, count), strict=True):
                of_voice.append(pesq(trial.rate, *pair, "wb" if trial.rate == 16000 else "nb"))
        marks.append(np.mean(of_voice))
        levels.append(20 * np.log10(np.std(heard) / np.std(said)))
    return Score(np.array(marks), np.array(levels))


def compare(trial: Trial) -> tuple[str, bool]:
    """A row of the table, and whether it is within the limits."""
    theirs = score(trial, their_encoder, their_decoder)
    pairs = [(score(trial, our_encoder, their_decoder), theirs), (score(trial, their_encoder, our_decoder), theirs)]
    # FFmpeg's decoder has neither comfort noise nor concealment.
    if trial.condition == "clean":
        pairs.append((score(trial, our_encoder, ffmpegs_decoder), score(trial, their_encoder, ffmpegs_decoder)))
    gains = [Score(ours.pesq - other.pesq, ours.decibels - other.decibels) for ours, other in pairs]
    figures = [(gain.pesq.mean(), gain.pesq.min(), max(gain.decibels, key=abs)) for gain in gains]
    cells = "".join(f"  {mean:+.2f} {worst:+.2f} {decibels:+.1f}" for mean, worst, decibels in figures)
    is_good = all(worst >= -MOST_PESQ_LOST and abs(decibels) <= MOST_DECIBELS for _, worst, decibels in figures)
    row = f"{trial.mode:4} {trial.rate:6} {trial.condition:6} {theirs.pesq.mean():6.2f}{cells}"
    return row + ("" if is_good else "  <- outside the limits"), is_good


def main() -> int:
    modes = [int(argument) for argument in sys.argv[2:] if argument.isdigit()] or range(9)
    trials = [Trial(mode, rate, how) for rate in (8000, 16000) for how in ("clean", "DTX", "loss") for mode in modes]
    print("Each group: the gain in PESQ, that of the worst voice, and the largest difference in level, in dB.")
    print("mode     Hz        theirs       our encoder       our decoder       into FFmpeg")
    all_good = True
    with ProcessPoolExecutor() as pool:
        for row, is_good in pool.map(compare, trials):
            print(row, flush=True)
            all_good &= is_good
    return 0 if all_good else 1


if __name__ == "__main__":
    sys.exit(main())
