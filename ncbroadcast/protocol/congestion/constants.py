"""The constants that several parts of rate control share. Rates are in bytes a second, times in seconds."""

MIN_RATE = 8e3  # of all copies together: still several packets a second, so there is something to measure
MIN_SAMPLE_SECONDS = 0.02  # a rate over less time mostly measures bursts
NOISE_SECONDS = 0.003  # a shorter queue or dip in delay is lost in the scheduling of hosts
MAX_PAUSE = 0.35  # access points hold multicast for up to three beacons of 102 ms
LOSS_MEMORY = 600  # datagrams: they measure a 20% loss to within a tenth of itself
SMALL_BUFFER_BYTES = 12_000  # a queue must be seen to hold more before it counts as a real buffer

BURST_SECONDS = 0.003  # of data for each wake-up: fewer, larger bursts save system calls
FINE_BURST_SECONDS = 0.0005  # where a queue may be shallow: 8 kB holds this at 100 Mbit/s
LARGEST_BURST = 1_600_000  # bytes: a usual block. More would not stay in the cache
CATCH_UP_BURSTS = 3  # how much of a late wake-up is made good
