"""The columns of a context: id, radians from east (anticlockwise), metres, hertz, users."""

COLUMNS = ("station", "angle", "distance", "doppler", "count")
STATION, ANGLE, DISTANCE, DOPPLER, COUNT = range(len(COLUMNS))
