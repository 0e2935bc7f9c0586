"""What a drone recorded."""

from ._bag import IMAGE, IMU, Bag
from ._excerpt import Excerpt
from ._masala import Sequence, camera_topic, cruise, find_sequences, posed_camera
from ._open import Selection, excerpt_of, holds_gnss, open_recording, read_fixes, reading_topic
from ._recording import Optic, Picture, Recording, focal_in_pixels
