"""Peak memory and CPU time of checking one large image.

python benchmarks/image_decoding.py [--side 6000]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

# Linux's own count of the process's peak, which unlike ru_maxrss is not inherited from the parent.
CHECK = """
import json, re, sys, time
from pathlib import Path
import numpy as np
from blacklight import Detector, get_featurizer

def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

detector = Detector(get_featurizer("image", **json.loads(sys.argv[2])))
detector.check(np.random.default_rng(0).random((50, 50, 3)))
data = Path(sys.argv[1]).read_bytes()
before, started = peak(), time.process_time()
detector.check(data)
print(json.dumps([peak() - before, time.process_time() - started]))
"""


def write_files(folder, side):
    small = np.random.default_rng(0).integers(0, 256, (60, 60, 4), dtype=np.uint8)
    clear = Image.fromarray(small).resize((side, side), Image.Resampling.NEAREST)
    opaque, turned = clear.convert("RGB"), Image.Exif()
    turned[0x0112] = 6
    files = {
        "photo.jpg": (opaque, {}),
        "turned.jpg": (opaque, {"exif": turned}),
        "transparent.png": (clear, {"compress_level": 1}),
        "16-bit.png": (
            Image.fromarray(np.asarray(opaque.convert("L")) * np.uint16(250)),
            {"compress_level": 1},
        ),
        "lossless.webp": (opaque, {"lossless": True, "method": 0, "quality": 0}),
        "photo.avif": (opaque, {"speed": 10}),
    }
    for name, (image, options) in files.items():
        image.save(folder / name, **options)
    return list(files)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=6000)
    side = parser.parse_args().side
    print(f"One check of an image of {side:,} by {side:,} pixels")
    with tempfile.TemporaryDirectory() as folder:
        for name in write_files(Path(folder), side):
            for options in ({"size": 224, "mode": "RGB"}, {}):
                command = [sys.executable, "-c", CHECK, Path(folder, name), json.dumps(options)]
                memory, seconds = json.loads(subprocess.check_output(command))
                how = "resized to 224" if options else "at its own size"
                print(f"  {name}, {how}: {memory / side**2:.1f} bytes a pixel, {seconds:.2f} s", flush=True)


if __name__ == "__main__":
    main()
