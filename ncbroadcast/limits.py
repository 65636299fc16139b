"""What one side will accept from the other. docs/security.md states the same figures."""

MIN_PACKET_SIZE = 64
MAX_PACKET_SIZE = 8960  # a jumbo frame's worth
MAX_BLOCK_PACKETS = 4096
MAX_BLOCK_BYTES = 16 << 20
MAX_BLOCKS = 1 << 22  # of a transfer of files: the sender keeps 32 bytes for each
MAX_WINDOW_BYTES = 48 << 20  # payload of the blocks in flight
MAX_DECODER_BYTES = 256 << 20  # the same blocks, were each to hold every equation that it can

MAX_RECEIVERS = 4096  # their bitmap must fit a poll
MAX_TRANSFERS = 4  # at once, at one receiver
MAX_JOINING = 16  # offers that a receiver has answered and that have not answered back

MAX_FILES = 1_000_000
MAX_NAME_BYTES = 255
MAX_LINK_BYTES = 4095
MAX_FOLDER_DEPTH = 128
MAX_MANIFEST_BYTES = 32 << 20  # as sent
MAX_MANIFEST_EXPANDED_BYTES = 128 << 20
MAX_EXCLUSIONS = 1000  # patterns that a receiver matches, for --delete
MAX_PATTERN_BYTES = 16_384  # of all of them together
MAX_XATTRS = 2_000_000  # of all entries together
MAX_XATTR_BYTES = 1 << 16  # in one value
MAX_ANNEX_BYTES = 4 << 20  # as sent
MAX_DELETIONS_LISTED = 2_000_000  # in one receiver's list of changes
MAX_CHANGE_LIST_BYTES = 32 << 20  # as sent; all the different lists of one transfer together
MAX_SKETCHES = 256  # held by a receiver for one transfer

MAX_LIVE_PACKETS = 256  # in a block of a live stream
MAX_LIVE_BYTES = 64 << 20  # in a live receiver's blocks, and again in what waits to be passed on
MAX_LIVE_DATAGRAM_BYTES = 65_535
MAX_LATENCY_SECONDS = 10

MAX_STALE_PARTIALS = 8
STALE_PARTIAL_SECONDS = 7 * 24 * 3600

MAX_CONTROL_BYTES = 1200  # a whole control datagram: fits IPv6's least MTU
MAX_MSGPACK_DEPTH = 4
MAX_TRUSTED_KEYS = 64  # each is tried on a new offer
MAX_SIGNED_DIGESTS = 4096  # held by a receiver for blocks that it has not stored
MAX_LABEL_BYTES = 64  # a party's name, or a transfer's title
MAX_REASON_BYTES = 300
MAX_TIMEOUT_SECONDS = 24 * 3600
