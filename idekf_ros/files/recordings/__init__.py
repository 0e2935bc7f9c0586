"""What a drone recorded."""

from ._bag import IMAGE, IMU, Bag
from ._masala import Sequence, camera_topic, cruise, find_sequences, posed_camera
