"""Small videos, made on the spot."""

import av
import numpy as np


def moving_frames(count):
    y, x, colour = np.indices((24, 32, 3))
    noise = np.random.default_rng(0).integers(0, 20, (count, *x.shape))
    waves = [
        np.sin(x / 4 + colour) * np.cos((y + t) / 5) + np.sin(x * y / 99) for t in range(count)
    ]
    return (115 + 55 * np.array(waves) + noise).astype(np.uint8)


def write_video(path, frames, codec="ffv1", pixels="bgr0"):
    """Writes the frames, by default without loss."""
    with path.open("wb") as file, av.open(file, "w", format="matroska") as container:
        stream = container.add_stream(codec, rate=10)
        encoder = stream.codec_context
        encoder.height, encoder.width, encoder.pix_fmt = *frames.shape[1:3], pixels
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        container.mux(stream.encode())
    return path
