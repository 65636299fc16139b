"""Every constant of rate control, with its reason. Rates are in bytes a second, and times in seconds."""

# Starting
INITIAL_RATE = 2.5e6  # the most that is sent before anything is known: 20 Mbit/s
INITIAL_FLIGHT = 256_000  # the most bytes in the first round trip: two seconds' worth on the slowest path
LEAST_RATE = 8e3  # of all copies together: still several packets a second, so there is something to measure
MOST_GAIN = 2.0  # the rate at most doubles or halves in a round, as TCP's does
GROWTH = 1.25  # less than this in FLAT_ROUNDS means that the start is over (BBR's rule)
FLAT_ROUNDS = 4

# Measuring
SHORTEST_SPAN = 0.02  # a rate over less time mostly measures bursts
LEAST_BYTES = 12_000  # and so does one over fewer packets than these hold; this much may always be in flight
LONGEST_MEASURE = 1.0  # on a slow path, more precision would cost more than it saves
NOISE_SECONDS = 0.003  # a shorter queue or dip is lost in the scheduling of hosts
HOME_SECONDS = 0.06  # a longer wait in the sender's own host delays feedback, and counts as a queue
LONGEST_PAUSE = 0.35  # access points hold multicast for up to three beacons of 102 ms
DIP_SHARE = 1 / 3  # delay that comes and goes by this share of itself is a pause, not a queue
BASE_MEMORY = 20.0  # this often the queue is drained and the path measured afresh: routes change

# Steering by delay
QUEUE_BYTES = 32_000  # our share of a bottleneck's queue: about what a TCP flow keeps there
SETTLING_ROUNDS = 2.0  # a queue is steered to its target over this many, since news is a round old
BOLD_ROUNDS = 6  # after this many with no queue, growth is back at its fastest
OUTPACED = 0.5  # a path this much slower than half of all is left to catch up later
DRAIN_GAIN = 0.85  # of what gets through: surely below the capacity, so that a queue drains

# Inferring from loss
BIN_DATAGRAMS = 32  # the fewest that are counted together: a few of the longest bursts
LOSS_MEMORY = 600  # datagrams: they measure a 20% loss to within a tenth of itself
PRESUMED_BURSTINESS = 4.0  # until it is measured: the variance of losses that come two or three in a row
PRESUMED_DELIVERY = 0.8  # of a medium that is not yet known, give or take the rest
PRESUMED_LIMIT = 0.004  # the chance of a limit in each step: about one in fifteen for a doubling of the rate
PRECISION = 0.04  # the step between capacities that are told apart; our own rate is known no better
TAILS = 6  # the degrees of freedom of Student's t for a count: one fade can be of any length
STEADY_ROUNDS = 20  # a capacity is expected to last for this many, so a higher one is tried about as often
RARE = 0.1  # the chance of the lesser explanation: a new medium, a lower limit, or drops with room to queue
CAUTION = 0.3  # the chance that the capacity is below the low swing of the ceiling, or above the high one

# Pacing
BURST_SECONDS = 0.003  # of data for each wake-up: fewer, larger bursts save system calls
FINE_BURST_SECONDS = 0.0005  # where a queue is known to be shallow: 8 kB holds this at 100 Mbit/s
LARGEST_BURST = 740_000  # bytes: what one system call takes
CATCH_UP_BURSTS = 3  # how much of a late wake-up is made good
HABIT_WAKES = 8  # lateness that this many wake-ups in a row share is made good in full
