"""Limits on size and rate that both nodes know. docs/operating.md lists them."""

MAX_SENSORS = 20_000  # in one scenario
MAX_TRIALS = 10**8  # of one scenario in a study
MAX_STEP = 2**40
MAX_NAME_LENGTH = 64
MAX_MESSAGE_BYTES = 16_384
MAX_FRAME_BYTES = 65_536  # ZeroMQ's own limit. It is higher, so that an oversized message can get a refusal.
MAX_LOOKAHEAD = 256
MAX_PLANNED_VALUES = 512  # in one command of a control loop: its horizon times the number of inputs
MAX_REPLAY_WINDOW = 1_024
MAX_BACKFILL_STEPS = 100_000
MAX_BACKFILL_BYTES = 1_070  # of samples in one message, which then stays under 1,100 bytes and fits one packet
SHORTEST_STEP_SECONDS = 0.001
MAX_MESSAGES_PER_SECOND = 3_000
# After COPY_AFTER_STEPS steps with no measurement, the estimate may be far off. So a sensor whose receipts show that
# the link loses messages sends its next measurement COPIES times.
COPY_AFTER_STEPS = 4
COPIES = 3
