"""Every threshold that decides what is believed, with its reason."""

GOOD_MATCH = 0.6
"""A correlation that the flaws of a map do not produce at a wrong place."""
KEYFRAME_MATCH = 0.3
"""Two frames share their light, so less than this means that the view has changed."""
SIGNIFICANT = 4.0
"""Standard deviations by which a predicted match must stand above chance."""
AMBIGUOUS = 0.8
"""A rival that correlates this nearly as well as a match makes it worthless."""
REPEATING = 0.35
"""The same for a revisit, which ought to match well. A tilted camera makes the next crop row correlate this little."""
STALE_KEYFRAME = 3.5
"""Seconds of blindness after which the keyframe is no better than any earlier one, and might be matched a row off."""
CLEARLY_BETTER = 1.5
"""How far a rival has to outdo a poor match that a validated hypothesis predicted."""
WORTH_MOVING = 1.15
"""How far a match from a wider look has to outdo the predicted one."""
RIVAL_PERIOD = 3.0
"""The most seconds between looks for a rival; each costs an FFT."""
LEAST_COVERAGE = 0.15
"""The share of the view that must be mapped to try it."""
FULL_COVERAGE = 0.5
"""With more than this mapped, a mismatch counts against the pose."""
WIDEST_ALIGNMENT = 0.06
"""Sigma as a share of the image's height; beyond it, only a search can be trusted."""

GATE = 50.0
"""Chi-squared on six degrees of freedom."""
COHERENCE = 4.0
"""Neighbouring blocks err alike, so for the gate about this many count as one."""
MOST_GATED = 3
"""Matches in a row that the prediction may overrule before it is doubted instead."""

MATCH_VALIDITY = 1.0
"""Seconds for which a match backs the pose."""
RECORD_VALIDITY = 20.0
"""Seconds for which a validated hypothesis outweighs poor matches elsewhere."""
UNVALIDATED_DOUBT = 2.5
"""Pixels by which a poor match that the search found may sit on the map's roofs and not on its ground."""
SLOW_CAMERA = 0.2
"""Seconds between frames; with more, no work or decision can be put off to the next."""
STEADY_PERIOD = 0.19
"""The most seconds between the frames that are used while all goes well; just short of a slow camera's."""
STEADY_STREAK = 16
"""Frames running that must have matched the map before any is passed over."""
JUMP = 1.0
"""Metres of correction that count as a reset."""

FALSE_FIX_RATE = 1e-3
"""The share of searches in which a wrong place may pass for significant. It then still has to be unrivalled, and keep
matching."""
CHANCE_LEVEL, CHANCE_SPREAD = 4.24, 0.66
"""Of a million wrong places, one reaches this significance, and e times fewer with each such step above it.
scripts/measure_false_fixes.py measures both."""
UNRIVALLED = 0.7
"""The share of the best place's significance that the next may have. Like houses and crop rows are no chance."""
ALIKE = 0.85
"""The same share from which a hint may choose between two places; a spoofed one must not pick a worse."""
BETTER_THAN_STRIP = 0.25
"""The correlation from which one frame's match places it better than the strip does."""
SIGHTING_VALIDITY = 1.5
"""Seconds for which the strip's place backs the pose."""
CONFIRMING_SIGHTINGS = 3
"""How often the strip must have been found at a place where single frames do not match, before that is adopted."""
CONFIRMING_FRAMES = 3
"""How many frames running a find must match before it is adopted."""
CONFIRMING_TIME = 0.5
"""And for how many seconds."""
SETTLING_TIME = 3.0
"""Seconds that a find gets to tell its tilt from its position."""

FEATURE_SUPPORT = 10
"""Features that must agree on a photo's pose. Four agree on any, and chance adds two or three."""
STREAM_HEIGHT = 80.0
"""With no IMU, tilt is known from the pictures alone, and moves the camera in proportion to its height. Above this
many metres, `tracking_sigma` grows in that proportion."""
PHOTO_HEIGHT = 15.0
"""The same for a photo, which has no others to learn its tilt from."""

DRIFT = 4.5
"""Sigmas that the corrections of one state may add up to. Sound flights reach 3 to 4."""
HARMLESS_DRIFT = 0.3
"""Of a state's own sigma."""
MOST_REFUSED = 0.15
"""The share of recent keyframe matches that the gate may refuse."""
ALARM_DECAY = 2.0
"""Seconds over which the published covariance returns to the filter's, once the innovations fit again."""
ALARM_CLEARS = 4.0
"""The inflation below which the status returns."""
MOST_INFLATION = 100.0
"""A pose that is worse than this is replaced by the search."""

GROUND_SCALES = (0.62, 0.72, 0.85, 1.0, 1.17, 1.37, 1.6)
"""Of the height above a stated ground, to try before the first match. An alignment bridges half a step."""

GNSS_VALIDITY = 2.0
"""Seconds for which a fix backs the pose, or is compared with it."""
GNSS_LEAST_SIGMA = 1.0
"""Metres. Receivers flatter themselves, and few maps are placed better than this."""
GNSS_DISAGREES, GNSS_DISAGREES_FOR = 4.5, 1.0
"""Sigmas between a fix and the map's pose, and seconds. Gaussian errors get that far once in 25,000 tries."""
GNSS_AGREES, GNSS_AGREES_FOR = 2.5, 10.0
"""The same, to be trusted again."""
GNSS_DOUBTED = 3.0
"""Sigmas at which a fix is as likely to be led astray as not, so that it pulls the pose half as much."""
