"""Constants that the torch losses and the compiled kernels must agree on."""

SQUARED, LOGISTIC, SQUARED_HINGE, HUBER, POISSON, LOGISTIC_SECANT = range(6)

#: Poisson logits are capped here, so that a wild trial step gives a huge loss instead of inf.
MAX_EXPONENT = 60.0

#: Huber's tails have no curvature, which would leave Newton without a step when most errors are large.
#: They get this share of delta / |error|, the curvature of iteratively reweighted least squares.
HUBER_TAIL = 0.1

#: Limits of a refit: Newton steps, and shortenings of one step.
NEWTON_STEPS = 200
BACKTRACKS = 40

#: A refit that stops at one of those limits still counts as converged if it predicts less than this gain.
CLOSE = 1e-6

#: A start above this value is pulled towards zero first. Newton comes down an exponential very slowly.
WILD = 1e8

#: A trial support is given up once it would lose even with this many times its predicted gain.
OPTIMISM = 4.0

#: The multiplier in the hash of a support.
MIXER = 0x2545F4914F6CDD1D
